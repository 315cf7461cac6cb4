"""Reads root records from erase blocks, by their physical numbers, and tells which block is current."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import NamedTuple

from flashsim.nand import Nand

from .. import nodes
from ..errors import FormatError
from .pages import Pages
from .record import MAGIC, Record, decode_record

_WINDOW = 8


def window(nand: Nand) -> list[int]:
    """Where a mount looks first for the root pointer: the good blocks at both ends of the chip."""
    everything = range(nand.geometry.blocks)
    ends = [
        islice((block for block in order if not nand.is_bad(block)), _WINDOW)
        for order in (everything, reversed(everything))
    ]
    return sorted({*ends[0], *ends[1]})


class Newest(NamedTuple):
    block: int
    record: Record
    pairs: int  # that are in use
    weak: bool  # the record has lost a copy, or something broken follows it
    lone: bool  # the block holds nothing but one copy


class Probe:
    """Each page is read once, so that unstable bits cannot give two answers."""

    def __init__(self, pages: Pages) -> None:
        self._pages = pages
        self._per_block = pages.per_block
        self._read: dict[int, bytes | None] = {}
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
        page = block * self._per_block + index
        if page not in self._read:
            self._read[page] = self._pages.try_physical(page)
        return self._read[page]

    def first(self, block: int, thorough: bool = False) -> Record | None:
        """The record that starts a block. Only a thorough look believes that page 0 may be wrongly erased."""
        data = self.page(block, 0)
        if data and (data[0] in nodes.KINDS or (data == self._pages.erased and not thorough)):
            return None  # in a block of nodes, page 1 may be a user's bytes
        return self._record(block, 0) or self._record(block, 1)

    def firsts(self, blocks: Iterable[int], thorough: bool = False) -> dict[int, Record]:
        found = {}
        for block in blocks:
            known = block * self._per_block in self._read
            if record := self.first(block, thorough):
                found[block] = record
            elif not known and len(self._read) > 256:  # a look at a whole chip must not keep it in RAM
                for index in (0, 1):
                    self._read.pop(block * self._per_block + index, None)
        return found

    def is_garbled(self, block: int) -> bool:
        """Whether a block without a first record may show one some other time."""
        return (data := self.page(block, 0)) is None or data.startswith(MAGIC)

    def is_sealed(self, block: int, first: Record) -> bool:
        seal = (self._per_block - 1, self._per_block - 2)
        return first.version > 1 and all(self.page(block, index) != self._pages.erased for index in seal)

    def current(self, firsts: dict[int, Record]) -> Newest | None:
        """The newest record of a ring. None if the block that took over from these is lost."""
        order = sorted(firsts, key=lambda block: firsts[block].generation)
        if not order:
            return None
        block = order.pop()
        newest, sealed = self.newest(block, firsts[block]), self.is_sealed(block, firsts[block])
        if sealed and any(self._record(block, self._per_block - index) for index in (1, 2)):
            return None
        # Nothing relies on a block until the one before is sealed. An unstable erase can pass for a seal.
        is_doubtful = sealed or (newest.lone and newest.record.version > 1)
        if is_doubtful and order and not self.is_sealed(order[-1], firsts[order[-1]]):
            return self.current({older: firsts[older] for older in order})
        return None if sealed else newest

    def newest(self, block: int, first: Record) -> Newest:
        pairs = self._count_pairs(block, self._per_block // 2 - (first.version > 1))
        for pair in reversed(range(pairs)):
            records = (self._record(block, index) for index in (2 * pair, 2 * pair + 1))
            if copies := [record for record in records if record and record.level == first.level]:
                break
        # Not from the count of pairs: after an unstable erase, any page may pass for programmed.
        lone = len(copies) < 2 and not pair
        return Newest(block, copies[0], pairs, len(copies) < 2 or pair < pairs - 1, lone)

    def _count_pairs(self, block: int, pairs: int) -> int:
        low = 1
        while True:
            high = pairs
            while low < high:
                middle = (low + high) // 2
                if self.page(block, 2 * middle) == self._pages.erased:
                    high = middle
                else:
                    low = middle + 1
            # A destroyed first copy can read as erased.
            if low == pairs or not self._record(block, 2 * low + 1):
                return low
            low += 1

    def _record(self, block: int, index: int) -> Record | None:
        data = self.page(block, index)
        try:
            return decode_record(data, block * self._per_block + index, index) if data else None
        except FormatError as refusal:
            if self._refusals is None:
                raise
            self._refusals.append(refusal)
            return None
