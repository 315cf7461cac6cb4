"""Reads root records, and tells which block of a ring is current. All block numbers here are physical.

This is "Finding the checkpoint" in docs/formats/volume.md. reader/library/root.c follows the same rules, and
so does every released tncfs: a change here is a change of the format.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import NamedTuple

from flashsim.nand import Nand

from .. import nodes
from ..errors import FormatError
from . import format1
from .pages import Pages
from .record import MAGIC, Record

COPIES = 2  # Each record is written to so many pages in a row, which are called a pair.

# The good blocks at each end of the chip in which a mount looks first. Each costs every mount a page read,
# and together they leave the three blocks of the top ring a choice of places.
_WINDOW_AT_EACH_END = 8
# More pages than a mount reads of the window and of two rings. Beyond it, the whole chip is being searched.
_MOST_KEPT_PAGES = 256


def window(nand: Nand) -> list[int]:
    """Where a mount looks first for the top ring: the good blocks at both ends of the chip."""
    everything = range(nand.geometry.blocks)
    found: set[int] = set()
    for order in (everything, reversed(everything)):
        good = (block for block in order if not nand.is_bad(block))
        found.update(islice(good, _WINDOW_AT_EACH_END))
    return sorted(found)


def decode_record(data: bytes, page: int, index: int) -> Record | None:
    """A record of any format. `page` counts from the chip's start, and `index` from the block's."""
    return Record.decode(data, index) or format1.decode_record(data, page)


class Newest(NamedTuple):
    """The last valid record of an erase block."""

    block: int
    record: Record
    pairs_in_use: int
    is_unstable: bool  # The record lacks a copy, or something broken follows it.
    is_lone: bool  # The block holds just one copy of one record.


class Probe:
    """One look at the root pointer. It reads each page once, so an unstable page cannot give two answers.

    A probe does not see what is written after it has read a page. Make a new one for each look.
    """

    def __init__(self, pages: Pages) -> None:
        self._pages = pages
        self._per_block = pages.per_block
        self._seal_pages = (pages.per_block - 1, pages.per_block - 2)
        self._kept: dict[int, bytes | None] = {}
        self._refusals: list[FormatError] | None = None

    @contextmanager
    def tolerant(self) -> Iterator[list[FormatError]]:
        """List and pass over the records of later formats: a flasher may leave any volume behind."""
        self._refusals = []
        try:
            yield self._refusals
        finally:
            self._refusals = None

    def page(self, block: int, index: int) -> bytes | None:
        """None if the page is unreadable."""
        page = block * self._per_block + index
        if page not in self._kept:
            self._kept[page] = self._pages.try_physical(page)
        return self._kept[page]

    def holds_nodes(self, block: int) -> bool:
        data = self.page(block, 0)
        return data is not None and data[0] in nodes.KINDS

    def first_record(self, block: int, thorough: bool = False) -> Record | None:
        """The record that starts a block. Only a thorough look suspects an erased page 0 of being lost."""
        if self.holds_nodes(block):
            return None  # Its page 1 may hold a user's bytes that look like a record.
        if self.page(block, 0) == self._pages.erased and not thorough:
            return None
        return self._record(block, 0) or self._record(block, 1)

    def first_records(
        self, blocks: Iterable[int], ring: int | None = None, thorough: bool = False
    ) -> dict[int, Record]:
        """The first record of each of these blocks that has one, of this ring or of any."""
        found = {}
        for block in blocks:
            start = block * self._per_block
            was_read = start in self._kept
            record = self.first_record(block, thorough)
            if record and ring in (None, record.ring):
                found[block] = record
            if not record and not was_read and len(self._kept) > _MOST_KEPT_PAGES:
                for page in range(start, start + COPIES):
                    self._kept.pop(page, None)
        return found

    def may_hide_record(self, block: int) -> bool:
        """Whether a block that shows no first record may show one at another mount."""
        data = self.page(block, 0)
        return data is None or data.startswith(MAGIC)

    def may_hide_second_copy(self, block: int) -> bool:
        """The same for page 1, which counts whenever page 0 is unreadable."""
        if self.holds_nodes(block):
            return False
        second = self.page(block, 1)
        return second is None or second.startswith(MAGIC)

    def first_record_lacks_copy(self, block: int) -> bool:
        return not all(self._record(block, index) for index in range(COPIES))

    def is_sealed(self, block: int, first: Record) -> bool:
        """Whether neither page of the seal reads as erased. A damaged seal counts too."""
        if not first.sealable:
            return False
        return all(self.page(block, index) != self._pages.erased for index in self._seal_pages)

    def is_seal_untouched(self, block: int) -> bool:
        """Whether both pages of the seal read as erased. Then no cut seal can come to read as whole."""
        return all(self.page(block, index) == self._pages.erased for index in self._seal_pages)

    def has_valid_seal(self, block: int, first: Record) -> bool:
        """Whether it is surely sealed. The unreadable pages of a half erased block only look so."""
        return self.is_sealed(block, first) and any(self._record(block, index) for index in self._seal_pages)

    def has_lasting_seal(self, block: int, first: Record) -> bool:
        """Whether every later mount finds it sealed too. An unreadable page may read as erased next time."""
        if not self.is_sealed(block, first):
            return False
        return all(self.page(block, index) is not None for index in self._seal_pages)

    def find_newest(self, firsts: dict[int, Record]) -> Newest | None:
        """The newest record of the ring with these first records, or None if its current block is lost."""
        by_generation = sorted(firsts, key=lambda block: firsts[block].generation)
        while by_generation:
            block = by_generation.pop()
            first = firsts[block]
            newest = self.last_record(block, first)
            if self.has_valid_seal(block, first):
                return None  # A newer block has taken over, and that one is gone.
            looks_sealed = self.is_sealed(block, first)
            looks_cut = looks_sealed or (newest.is_lone and first.sealable)
            # Nothing relies on a block until the one before it is sealed, so it can be passed over.
            if looks_cut and by_generation:
                before = by_generation[-1]
                if not self.is_sealed(before, firsts[before]):
                    continue
            return None if looks_sealed else newest
        return None

    def last_record(self, block: int, first: Record) -> Newest:
        """The last valid record of a block that has a first one. The seal does not count."""
        most_pairs = self._per_block // COPIES
        if first.sealable:
            most_pairs -= 1
        pairs_in_use = self._count_pairs(block, most_pairs)
        for pair in reversed(range(pairs_in_use)):
            records = [self._record(block, COPIES * pair + copy) for copy in range(COPIES)]
            copies = [record for record in records if record and record.ring == first.ring]
            if copies:
                break
        lacks_copy = len(copies) < COPIES
        return Newest(
            block,
            copies[0],
            pairs_in_use,
            is_unstable=lacks_copy or pair < pairs_in_use - 1,
            # The count of pairs would mislead here: after a cut erase, any page may pass for programmed.
            is_lone=lacks_copy and pair == 0,
        )

    def _count_pairs(self, block: int, most_pairs: int) -> int:
        count = self._first_erased_pair(block, 1, most_pairs)
        # A lost first copy can read as erased. Then the second copy shows that the records go on.
        while count < most_pairs and self._record(block, COPIES * count + 1):
            count = self._first_erased_pair(block, count + 1, most_pairs)
        return count

    def _first_erased_pair(self, block: int, low: int, high: int) -> int:
        """Records fill a block from its start, so a binary search finds their end."""
        while low < high:
            middle = (low + high) // 2
            if self.page(block, COPIES * middle) == self._pages.erased:
                high = middle
            else:
                low = middle + 1
        return low

    def _record(self, block: int, index: int) -> Record | None:
        data = self.page(block, index)
        if data is None:
            return None
        try:
            return decode_record(data, block * self._per_block + index, index)
        except FormatError as refusal:
            if self._refusals is None:
                raise
            self._refusals.append(refusal)
            return None
