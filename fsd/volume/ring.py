"""One level of the root pointer: a few erase blocks that take turns in holding the newest record.

A flip erases the next block and starts it with a higher generation. It is the only safe first write
after a power cut, because a page that looks erased may have been in the middle of a program.
"""

from collections.abc import Sequence

from flashsim.nand import ProgramError

from ..errors import Damage, WornOut
from .blocks import Blocks
from .pages import Pages
from .record import MAGIC, Record, decode_record


class Ring:
    def __init__(self, pages: Pages, level: int, blocks: Sequence[int]) -> None:
        self._pages = pages
        self.level = level
        self.blocks = [block for block in blocks if not pages.nand.is_bad(block)]
        self.generation = 0
        self.flips = 0
        self.appendable = False
        self.weak = False  # the newest record has lost a copy
        self._fallback: int | None = None  # the block before, if the newest record is a lone first copy
        self._current: int | None = None
        self._next_pair = 0
        self._doubtful: list[int] = []  # may hold a record that reads well some other time
        self._read: dict[int, bytes | None] = {}

    def load(self) -> Record:
        """Find the newest record."""
        first = {block: record for block in self.blocks if (record := self.probe(block))}
        if not first:
            raise Damage("the root pointer is lost")
        block = self._current = max(first, key=lambda block: first[block].generation)
        self._doubtful = [other for other in self.blocks if other not in first and self._is_garbled(other)]
        self._next_pair = self._count_pairs(block)
        for pair in reversed(range(self._next_pair)):
            copies = [record for index in (2 * pair, 2 * pair + 1) if (record := self._record(block, index))]
            if copies:
                break
        self.weak = len(copies) < 2 or pair < self._next_pair - 1
        # Not from the count of pairs: after an unstable erase, any page may pass for programmed.
        if len(copies) < 2 and not pair:
            self._fallback = max(first.keys() - {block}, key=lambda old: first[old].generation, default=None)
        self.generation, self.flips = copies[0].generation, copies[0].flips
        self._read.clear()
        return copies[0]

    def probe(self, block: int) -> Record | None:
        """The record that starts an erase block."""
        return self._record(block, 0) or self._record(block, 1)

    def write(self, record: Record, blocks: Blocks) -> None:
        if self.appendable and self._current is not None and 2 * self._next_pair < self._pages.per_block:
            if not self._program(self._current, record):
                failed = self._current
                self._flip(record, blocks)
                self._drop(failed, blocks)
        else:
            self._flip(record, blocks)
        self.appendable, self.weak = True, False

    def _flip(self, record: Record, blocks: Blocks) -> None:
        self.appendable = False
        # A lone first copy may not last, so the block before it must stay: it is redone in place.
        redo = self.weak and self._fallback is not None and self.flips > 1
        start = 0 if self._current is None else self.blocks.index(self._current) + (not redo)
        turn = self.blocks[start:] + self.blocks[:start]
        targets = [block for block in turn if block != (self._fallback if redo else self._current)]
        for block in self._doubtful:
            if block not in targets[:1] and not blocks.erase(block):
                self.blocks.remove(block)
                targets.remove(block)
        self._doubtful = []
        for block in targets:
            self.generation += 1
            self.flips += 1
            self._next_pair = 0
            if blocks.erase(block) and self._program(block, record):
                self._current = block
                return
            self._drop(block, blocks)
        raise WornOut

    def _drop(self, block: int, blocks: Blocks) -> None:
        blocks.retire(block)
        self.blocks.remove(block)

    def _program(self, block: int, record: Record) -> bool:
        record = record._replace(level=self.level, generation=self.generation, flips=self.flips)
        page = block * self._pages.per_block + 2 * self._next_pair
        self._next_pair += 1
        try:
            for copy in (page, page + 1):
                self._pages.nand.program(copy, record.encode(copy))
        except ProgramError:
            return False
        return True

    def _count_pairs(self, block: int) -> int:
        pairs, low = self._pages.per_block // 2, 1
        while True:
            high = pairs
            while low < high:
                middle = (low + high) // 2
                if self._page(block, 2 * middle) == self._pages.erased:
                    high = middle
                else:
                    low = middle + 1
            # A destroyed first copy can read as erased.
            if low == pairs or not self._record(block, 2 * low + 1):
                return low
            low += 1

    def _is_garbled(self, block: int) -> bool:
        return any((page := self._page(block, index)) is None or page.startswith(MAGIC) for index in (0, 1))

    def _record(self, block: int, index: int) -> Record | None:
        data = self._page(block, index)
        record = decode_record(data, block * self._pages.per_block + index) if data else None
        return record if record and record.level == self.level else None

    def _page(self, block: int, index: int) -> bytes | None:
        """Each page is read once, so that unstable bits cannot give two answers."""
        page = block * self._pages.per_block + index
        if page not in self._read:
            self._read[page] = self._pages.try_page(page)
        return self._read[page]
