"""Hands out erase blocks and retires bad ones.

A block is erased when it is handed out, never ahead of time: only an erase that we saw finish can be
trusted.
"""

import errno
from collections.abc import Container, Iterable

from flashsim.nand import EraseError

from ..errors import Damage, WornOut
from .flashed import identify
from .pages import Pages
from .record import MAGIC
from .table import Table
from .tablenode import BAD

# Erase counts may drift apart by an eighth of their mean, so the most worn block is about that much ahead
# when the chip wears out. The lower limit keeps a new chip from moving data at every erase. The upper one
# matters on chips that last tens of thousands of erases, where closer levelling costs next to nothing.
_WEAR_GAP_DIVISOR = 8
_SMALLEST_WEAR_GAP = 3
_LARGEST_WEAR_GAP = 256


class Blocks:
    """Takes free blocks from the block table, erases them, and keeps the table's erase counts.

    A block that is handed out is held, so nobody else gets it until its owner releases it in the table. A
    block whose erase fails is retired at once. When no free block is left, WornOut is raised.
    """

    def __init__(self, pages: Pages, table: Table) -> None:
        self.pages = pages
        self.table = table
        self.erases = 0  # Since the volume was opened.
        # The free block that the journal has named as its next. Others take it only if it is the last.
        self.successor: int | None = None
        self.hints: dict[int, int] = {}  # What a repair must know about a block until it is erased.
        self._unmarked: set[int] = set()  # Retired, on a chip that cannot store the mark.

    @property
    def free(self) -> int:
        """The successor counts, although it is held."""
        if self.successor is None:
            return self.table.free
        return self.table.free + 1

    def take(self, worn: bool = False, keep_successor: bool = False) -> int:
        """Hold the least worn free block, or the most worn one, without erasing it.

        If there is no other, that is the journal's successor, unless that is to be kept.
        """
        while (block := self.table.find("most_worn" if worn else "least_worn")) is not None:
            if not self.pages.nand.is_bad(block):
                self.table.hold(block)
                return block
            self.table.set_bad(block)
        block = None if keep_successor else self.take_successor()
        if block is None:
            raise WornOut
        return block

    def take_other_than(self, unwanted: Container[int]) -> int:
        """Hold the least worn free block that is neither one of these nor the journal's successor."""
        passed_over = []
        try:
            while (block := self.take(keep_successor=True)) in unwanted:
                passed_over.append(block)
            return block
        finally:
            for block in passed_over:
                self.table.put_back(block)

    def choose_successor(self, also: Iterable[int] = ()) -> None:
        """Hold a block for the journal to go on in. `also` will be free before the journal can need one."""
        if self.successor is not None:
            return
        self.successor = self.table.find("least_worn")
        if self.successor is None:
            self.successor = min(also, default=None)
        if self.successor is not None:
            self.table.hold(self.successor)

    def take_successor(self) -> int | None:
        block = self.successor
        self.successor = None
        if block is not None and self.pages.nand.is_bad(block):
            self.table.set_bad(block)
            return None
        return block

    def allocate(self, worn: bool = False) -> int:
        """Hold and erase a free block."""
        while True:
            block = self.take(worn)
            if self.erase(block):
                return block

    def erase(self, block: int) -> bool:
        """Erase a block. If that fails, retire it and return False."""
        if self.table.live(block) not in (0, BAD):
            raise Damage(f"erase block {block} is in use, and must not be erased")
        self.pages.forget(block)
        try:
            self.pages.nand.erase(block)
        except EraseError:
            self.retire(block)
            return False
        self.erases += 1
        self.hints.pop(block, None)
        self.table.count_erase(block)
        return True

    def wipe(self, blocks: Iterable[int]) -> None:
        """Erase those that hold anything, so that no scan can meet an older volume."""
        for block in blocks:
            if not (self.pages.nand.is_bad(block) or self.pages.is_blank(block)):
                self.destroy(block)

    def destroy(self, block: int) -> bool:
        """As `erase`, for a block that must not show a root record or a tag to the next mount."""
        pages = self.pages
        erased = self.erase(block)
        if not erased and block in self._unmarked:
            starts = (pages.try_page(block * pages.per_block + index) or b"" for index in (0, 1))
            if any(start.startswith(MAGIC) or identify(start, pages.erase_size)[0] for start in starts):
                raise OSError(
                    errno.EROFS,
                    f"erase block {pages.physical(block)} can be neither erased nor marked bad,"
                    " and what it holds would hide all new writes",
                )
        return erased

    def retire_and_hide(self, block: int) -> None:
        """As `retire`, for a block whose records must not count. Without a lasting mark, it is erased too."""
        self.retire(block)
        if block in self._unmarked:
            self.erase(block)

    def retire(self, block: int) -> None:
        """Mark a block bad. No commit or journal may need it any more."""
        if not self.pages.nand.mark_bad(block):
            self._unmarked.add(block)
        self.pages.forget(block)
        self.table.set_bad(block)
        self.hints.pop(block, None)

    def mean_erases(self) -> int:
        """Of the good blocks, rounded down."""
        good = self.pages.geometry.blocks - self.table.bad
        return self.table.summary().erases // max(1, good)

    def wear_gap(self) -> int:
        """How far erase counts may drift apart before unchanged data is moved."""
        gap = self.mean_erases() // _WEAR_GAP_DIVISOR
        return min(max(gap, _SMALLEST_WEAR_GAP), _LARGEST_WEAR_GAP)
