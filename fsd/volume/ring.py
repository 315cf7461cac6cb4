"""One level of the root pointer: a few erase blocks that take turns in holding the newest record.

A flip erases the next block and starts it with a higher generation. It is the only safe first write
after a power cut, because a page that looks erased may have been in the middle of a program. The block
before is then sealed, so that the loss of the new one cannot pass for an older state.
"""

from collections.abc import Callable, Iterable, Iterator

from flashsim.nand import ProgramError

from ..errors import WornOut
from .blocks import Blocks
from .pages import Pages
from .probe import Newest, Probe
from .record import Record

RING_BLOCKS = 3


class Ring:
    def __init__(self, pages: Pages, level: int, blocks: Iterable[int]) -> None:
        self._pages = pages
        self.level = level
        self.blocks = [block for block in blocks if not pages.nand.is_bad(block)]
        self.current: int | None = None
        self.generation = 0
        self.flips = 0
        self.appendable = False
        self.weak = False  # a cut has left something half written
        self._next_pair = 0
        self._can_seal = True
        self._header: int | None = None
        self._ages: dict[int, int] = {}  # the generation of each block that holds records
        self._doubtful: list[int] = []  # may show a newer record some other time
        self._older: dict[int, Record] = {}  # by physical block, as a mount found them

    def resume(self, probe: Probe, firsts: dict[int, Record], newest: Newest | None) -> None:
        """Go on from what a probe has found. Without `newest`, none of it counts."""
        logical, physical = self._pages.logical, self._pages.physical
        self._ages = {logical(block): record.generation for block, record in firsts.items()}
        self.generation = max(self._ages.values(), default=0)
        self._doubtful = [b for b in self.blocks if b not in self._ages and probe.is_garbled(physical(b))]
        older = dict(firsts)
        if newest:
            self.current, self.flips = logical(newest.block), newest.record.flips
            self._next_pair, self._can_seal = newest.pairs, newest.record.version > 1
            self.blocks += [self.current] * (self.current not in self.blocks)
            mine = older.pop(newest.block).generation
            self._doubtful += [logical(b) for b, record in older.items() if record.generation >= mine]
            older = {b: record for b, record in older.items() if record.generation < mine}
        self.weak = bool(newest and (newest.weak or self._doubtful))
        self._older = older

    def take_over(self, header: int) -> None:
        """Add the block of a flashed file's header. The next flip ends by erasing it."""
        self.blocks.append(header)
        self._header = header

    def write(self, record: Record, blocks: Blocks, last_resort: Callable[[], int] | None = None) -> None:
        """`last_resort` holds and gives another block when all of the ring's have failed."""
        old = self.current
        has_room = 2 * self._next_pair + 2 < self._pages.per_block
        # Without the seal before it, the current block may be from a flip that was cut, though it reads well.
        if self.appendable and old is not None and has_room and not self.unsealed():
            self._next_pair += 1
            if not self._program(old, self._next_pair - 1, record):
                self._can_seal = False
                self._flip(record, blocks, last_resort)
                self._drop(old, blocks)
        else:
            self._flip(record, blocks, last_resort)
        self.appendable, self.weak = True, False

    def seal(self, record: Record, blocks: Blocks) -> None:
        """Say in the current block that it is no longer current."""
        if (block := self.current) is not None:
            last = self._pages.per_block // 2 - 1
            if not (self._can_seal and self._program(block, last, record._replace(payload=b""))):
                self._erase(block, blocks)
        self.current, self._can_seal = None, True

    def _flip(self, record: Record, blocks: Blocks, last_resort: Callable[[], int] | None) -> None:
        self.appendable = False
        unsealed = self.unsealed()
        # An unsealed block may be all that lasts if the current one was in the middle of an erase.
        targets = sorted(
            (block for block in self.blocks if block not in (self.current, self._header)),
            key=lambda block: (block not in self._doubtful, block in unsealed, self._ages.get(block, -1)),
        )
        for block in set(self._doubtful) - set(targets[:1]):
            self._erase(block, blocks)
        self._doubtful = []
        for block in self._turns(targets, last_resort):
            self.generation += 1
            self.flips += 1
            if self._erase(block, blocks) and self._program(block, 0, record):
                break
            self._drop(block, blocks)
        self._ages[block] = self.generation
        self._pages.nand.sync()
        for older in unsealed:
            if older != block and older in self._ages:
                self._erase(older, blocks)
        self._older = {}
        self.seal(record, blocks)
        self.current, self._next_pair = block, 1
        if self._header is not None:
            if not blocks.destroy(self._header):
                self.blocks.remove(self._header)
            self._header = None

    def unsealed(self) -> list[int]:
        """Not asked at a mount, to save reads. So a block outside the ring may hold data by now."""
        probe, logical = Probe(self._pages), self._pages.logical
        return [
            logical(block)
            for block, first in self._older.items()
            if (logical(block) in self.blocks or probe.first(block) == first)
            and not probe.is_sealed(block, first)
        ]

    def _turns(self, targets: list[int], last_resort: Callable[[], int] | None) -> Iterator[int]:
        yield from (block for block in targets if block in self.blocks)
        while last_resort:
            self.blocks.append(last_resort())
            yield self.blocks[-1]
        raise WornOut

    def _erase(self, block: int, blocks: Blocks) -> bool:
        self._ages.pop(block, None)
        if not (erased := blocks.erase(block)) and block in self.blocks:
            self.blocks.remove(block)
        return erased

    def _drop(self, block: int, blocks: Blocks) -> None:
        if block in self.blocks:
            blocks.retire(block)
            self.blocks.remove(block)

    def _program(self, block: int, pair: int, record: Record) -> bool:
        record = record._replace(
            level=self.level, generation=self.generation, flips=self.flips, blocks=tuple(self.blocks[:4])
        )
        try:
            for index in (2 * pair, 2 * pair + 1):
                self._pages.nand.program(block * self._pages.per_block + index, record.encode(index))
        except ProgramError:
            return False
        return True
