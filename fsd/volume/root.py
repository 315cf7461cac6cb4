"""The root pointer: a chain of rings from the chip's first good blocks to the newest commit.

The last ring takes a record for each commit. Each ring but the anchor moves to fresh blocks after a few
flips, and only then is the ring above it written. So the anchor, which cannot move, hardly wears.
"""

import struct
from collections.abc import Callable, Iterator
from itertools import islice

from flashsim.nand import Geometry

from ..errors import Damage, FormatError, WornOut
from .blocks import Blocks
from .pages import Pages
from .record import Record
from .ring import Ring

RING_BLOCKS = 3
_SEARCH = 256  # erase blocks in which an anchor is looked for: a raw dump has lost its bad-block marks
_POINTER = struct.Struct("<3I")


def chain_depth(geometry: Geometry) -> int:
    """A small chip cannot spare the blocks for a long chain."""
    return 1 if geometry.blocks < 32 else 2 if geometry.blocks < 128 else 3


def chain_blocks(geometry: Geometry) -> int:
    depth = chain_depth(geometry)
    return RING_BLOCKS * depth + (depth > 1)


def _first_good_blocks(pages: Pages, count: int = 0) -> Iterator[int]:
    """By default, as many as the anchor has."""
    good = (block for block in range(pages.geometry.blocks) if not pages.nand.is_bad(block))
    return islice(good, count or RING_BLOCKS + (chain_depth(pages.geometry) > 1))


class Root:
    def __init__(self, pages: Pages, barrier: Callable[[], None]) -> None:
        self._pages = pages
        self._barrier = barrier
        self._rings: list[Ring] = []
        self._payloads: list[bytes] = []
        self._anchor: tuple[int, ...] = ()
        self._busy = False
        self._unsettled = False  # the upper rings need a flip before anything else is written

    @property
    def blocks(self) -> list[int]:
        return [block for ring in self._rings for block in ring.blocks]

    @property
    def needs_rewrite(self) -> bool:
        return self._unsettled or self._rings[-1].weak

    def load(self) -> bytes:
        """The newest payload."""
        pages = self._pages
        found = next(filter(None, map(Ring(pages, 0, ()).probe, _first_good_blocks(pages, _SEARCH))), None)
        if found is None:
            raise Damage("the root pointer is lost, or the chip holds no volume")
        if found.geometry != pages.geometry or found.depth != chain_depth(pages.geometry):
            raise FormatError(f"the volume was made for another chip: {found.geometry}")
        blocks = self._anchor = found.anchor
        for level in range(found.depth):
            if any(block >= pages.geometry.blocks for block in blocks) or len(set(blocks)) < len(blocks):
                raise Damage("the root pointer names impossible erase blocks")
            self._rings.append(Ring(pages, level, blocks))
            record = self._rings[-1].load()
            self._payloads.append(record.payload)
            blocks = _POINTER.unpack_from(record.payload.ljust(_POINTER.size, b"\xff"))
        upper = self._rings[:-1]
        # A ring that is down to one block had to move without saying that it was busy.
        stuck = any(len(ring.blocks) < 2 for ring in self._rings[1:])
        self._unsettled = record.busy or stuck or any(ring.weak for ring in upper)
        for ring in upper:
            ring.appendable = True
        return record.payload

    def create(self, blocks: Blocks, generation: int = 0) -> None:
        """Claim blocks for a new chain. Records left on the chip must be older than `generation`."""
        self._anchor = tuple(
            block for block in _first_good_blocks(self._pages) if not blocks.table.live(block)
        )
        if len(self._anchor) < 2:
            raise WornOut
        self._payloads = []
        for block in self._anchor:
            blocks.table.hold(block)
        self._rings = [Ring(self._pages, 0, self._anchor)]
        for level in range(1, chain_depth(self._pages.geometry)):
            taken = [blocks.take() for _ in range(RING_BLOCKS)]
            self._rings.append(Ring(self._pages, level, taken))
            self._payloads.append(_POINTER.pack(*taken))
        self._payloads.append(b"")
        for ring in self._rings:
            ring.generation = generation

    def write(self, payload: bytes, blocks: Blocks) -> None:
        """Make a payload the newest. All that it refers to must be on flash."""
        self._barrier()
        last = len(self._rings) - 1
        if not self._payloads[last]:  # a new chain exists once its anchor does
            self._payloads[last] = payload
            for level in range(last, -1, -1):
                self._write(level, blocks)
        else:
            if self._unsettled or self._pages.decaying.intersection(self.blocks):
                self._settle(blocks)
            self._payloads[last] = payload
            self._write(last, blocks)
        self._barrier()

    def wants_to_move(self, blocks: Blocks) -> bool:
        return self._is_due(len(self._rings) - 1, blocks)

    def move(self, blocks: Blocks, spare: int) -> None:
        """Move the rings that are due, using at most `spare` free blocks."""
        level = len(self._rings) - 1
        if spare < RING_BLOCKS:
            return
        self._busy = True
        self._write(level, blocks)
        while spare >= RING_BLOCKS and self._is_due(level, blocks):
            self._move(level, blocks)
            level, spare = level - 1, spare - RING_BLOCKS
        self._busy = False
        self._barrier()

    def _settle(self, blocks: Blocks) -> None:
        """Rewrite what was read, from the top, so that no later mount can read anything else."""
        self._busy = True
        if not self._unsettled:
            self._write(len(self._rings) - 1, blocks)
        for ring in self._rings:
            ring.appendable = False
        for level in range(len(self._rings) - 1):
            self._write(level, blocks)
        self._pages.decaying.difference_update(self.blocks)
        self._busy = self._unsettled = False

    def _is_due(self, level: int, blocks: Blocks) -> bool:
        ring = self._rings[level]
        if not level or (len(ring.blocks) == RING_BLOCKS and ring.flips < RING_BLOCKS):
            return False
        return len(ring.blocks) < RING_BLOCKS or ring.flips >= RING_BLOCKS * (blocks.wear_gap() // 3)

    def _write(self, level: int, blocks: Blocks) -> None:
        geometry, depth = self._pages.geometry, len(self._rings)
        record = Record(geometry, level, depth, self._busy, 0, 0, self._anchor, self._payloads[level])
        try:
            self._rings[level].write(record, blocks)
        except WornOut:
            if not level:
                raise
            busy, self._busy = self._busy, True
            self._move(level, blocks)
            self._busy = busy

    def _move(self, level: int, blocks: Blocks) -> None:
        old = self._rings[level]
        taken = [blocks.take() for _ in range(RING_BLOCKS)]
        new = self._rings[level] = Ring(self._pages, level, taken)
        # Past any record that an interrupted move has left in these blocks.
        stale = [record.generation for block in taken if (record := new.probe(block))]
        new.generation = max([old.generation + RING_BLOCKS, *stale])
        self._payloads[level - 1] = _POINTER.pack(*taken)
        self._write(level, blocks)
        self._barrier()
        self._write(level - 1, blocks)
        for block in old.blocks:
            blocks.table.release(block)
