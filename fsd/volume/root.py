"""The root pointer: leads a mount from the ends of the chip to the newest checkpoint.

The top ring lies where a mount looks first. Every mount that writes costs a ring one erase. If that wears the
top ring, and there is room, the checkpoints go to a lower ring instead, which can lie anywhere. The top ring
then only names the lower one, and is written when that moves.

`Ring` keeps one ring safe, and this module keeps the two in step. `RootUpkeep` decides when blocks change.
docs/root-pointer.md has the picture and the reasons.
"""

import enum
from collections.abc import Callable, Iterable

from ..errors import Damage, FormatError, WornOut
from ..phases import Phase, during
from . import adoption, format1
from .blocks import Blocks
from .flashed import HEADER_BLOCK, Header, check_complete, find_export, identify
from .pages import Pages
from .probe import Newest, Probe, window
from .record import FORMAT_VERSION, LOWER, TOP, Record, decode_pointer, encode_pointer, payload_room
from .ring import RING_BLOCKS, Ring, State, free_in_window

# The room that a record keeps for a checkpoint. Its 16 repair hints take up to 8 bytes each, which is 128,
# and its origin and two locations 8 each. That leaves 108 for the 16 other numbers, most of which are
# addresses or totals of 6 bytes at most.
LARGEST_PAYLOAD = 260


class Shape(enum.Enum):
    """Where the newest checkpoint is.

    | from               | by                                          | to        |
    |--------------------|---------------------------------------------|-----------|
    | FLASHED, OLD_CHAIN | `write`                                     | ONE_RING  |
    | ONE_RING           | `move_lower`                                | TWO_RINGS |
    | TWO_RINGS          | `drop_lower`, or the lower ring is worn out | ONE_RING  |
    """

    # In the header of an export. It outranks every root record, so it is erased last.
    FLASHED = enum.auto()
    # In the rings that `format1` reads. They stay whole until a record of today's format is durable.
    OLD_CHAIN = enum.auto()
    # In the top ring.
    ONE_RING = enum.auto()
    # In the lower ring. While an append to the top ring may be half done, the lower ring's newest record
    # says "busy". So a mount that finds no "busy" may append to the top ring without a rotation.
    TWO_RINGS = enum.auto()


class Root:
    """Stores one payload, the checkpoint, so that a power cut or a failing block cannot lose it.

    Start with `load` or `create`. The first change after either must be a `write`, with `blocks` held in the
    block table. When `write` returns, every later mount finds that payload or a newer one. A cut inside it
    leaves that payload, or one that a mount could have found before. The other changes move the payload to
    other erase blocks, and a cut inside them loses nothing.
    """

    def __init__(self, pages: Pages, blocks_of: Callable[[bytes], Iterable[int]] = lambda _: ()) -> None:
        """`blocks_of` names the erase blocks that a mount would need if it found a certain payload."""
        self._pages = pages
        self._blocks_of = blocks_of
        self.top = Ring(pages, TOP, ())
        self.lower: Ring | None = None
        self.flashed: Header | None = None  # Until the first write.
        self.old_chain: format1.Chain | None = None  # Until the first write.
        self._payload = b""
        self._pointer = b""  # The payload of the top ring while there is a lower one.
        # What `load` has seen on the way. A repair needs these even if `load` then raised Damage.
        self.export_ids: set[int] = set()  # Of the tags in the window.
        self.foreign_blocks: set[int] = set()  # Those of the flashed export that hold another volume's nodes.

    @property
    def shape(self) -> Shape:
        if self.flashed:
            return Shape.FLASHED
        if self.old_chain:
            return Shape.OLD_CHAIN
        return Shape.TWO_RINGS if self.lower else Shape.ONE_RING

    @property
    def version(self) -> int:
        """The format of the newest record, to show to users."""
        return self.old_chain.anchor.record.version if self.old_chain else FORMAT_VERSION

    @property
    def rings(self) -> list[Ring]:
        """The top ring first. The last holds the checkpoint."""
        return [self.top, self.lower] if self.lower else [self.top]

    @property
    def blocks(self) -> list[int]:
        return [block for ring in self.rings for block in ring.blocks]

    @property
    def needs_rewrite(self) -> bool:
        """Whether a writable mount must call `write` at once, even if it has nothing to change."""
        return self.shape is Shape.FLASHED or any(ring.state is State.UNSTABLE for ring in self.rings)

    @property
    def is_settled(self) -> bool:
        """Whether a block that the checkpoint leaves free may be erased even before the first `write`."""
        return self.shape is not Shape.OLD_CHAIN and not self.needs_rewrite

    def may_read_otherwise(self) -> bool:
        """Whether a cut has left it so that the next mount may find the checkpoint before this one."""
        if self.shape in (Shape.FLASHED, Shape.OLD_CHAIN):
            return False
        return self.needs_rewrite or self.rings[-1].has_unsealed_block()

    def shortfall(self) -> str | None:
        """Why no root record can be written, if none can."""
        skipped = self._pages.skipped
        if payload_room(self._pages.page_size, skipped) >= LARGEST_PAYLOAD:
            return None
        return (
            f"the flasher skipped {len(skipped)} bad erase blocks, too many to list in a page;"
            " the volume can be mounted read-only"
        )

    # Reading

    def load(self) -> bytes:
        """Find the newest payload, and tell `Pages` which blocks the flasher skipped. This writes nothing."""
        pages = self._pages
        probe = Probe(pages)
        ends = window(pages.chip)
        self.export_ids = {identify(probe.page(block, 0), pages.erase_size)[0] for block in ends} - {0}
        everywhere = (block for block in range(pages.geometry.blocks) if not pages.chip.is_bad(block))
        for places, thorough in ((ends, False), (everywhere, True)):
            with probe.tolerant() as refusals:
                firsts = probe.first_records(places, TOP, thorough)
            for block, first in firsts.items():
                if first.is_header:
                    return self._load_export(probe, block, first)
            if refusals:
                raise refusals[0]
            if newest := probe.find_newest(firsts):
                self._payload = self._load_rings(probe, firsts, newest)
                return self._payload
        if firsts:
            raise Damage("the newest block of the root pointer is lost")
        raise Damage("the root pointer is lost, or the chip holds no volume")

    def _load_export(self, probe: Probe, block: int, record: Record) -> bytes:
        header, self.foreign_blocks = find_export(self._pages, probe, block, record)
        self.flashed = header
        self.top = Ring(self._pages, TOP, [HEADER_BLOCK])
        check_complete(self._pages, header, self.foreign_blocks)
        return header.checkpoint

    def _load_rings(self, probe: Probe, firsts: dict[int, Record], newest: Newest) -> bytes:
        """Go on from the top ring's newest record to the payload."""
        record = newest.record
        if record.geometry != self._pages.geometry:
            raise FormatError(
                f"the volume was made for another chip: {record.geometry};"
                " only a file from 'tncfs flash export' adapts to its partition"
            )
        if chain := format1.load_chain(self._pages, probe, record):
            self.old_chain = chain
            self._resume_top(probe, firsts | chain.anchor_firsts, chain.anchor)
            if chain.is_unstable:
                self.top.distrust()
            return chain.payload
        self._resume_top(probe, firsts, newest)
        if record.rings > 1:
            return self._load_lower(probe, record.payload)
        return record.payload

    def _resume_top(self, probe: Probe, firsts: dict[int, Record], newest: Newest) -> None:
        self._check_possible(newest.record.skipped)
        self._pages.skip(newest.record.skipped)
        self._check_possible(newest.record.blocks)
        self.top = Ring(self._pages, TOP, newest.record.blocks)
        self.top.resume(probe, firsts, newest)

    def _load_lower(self, probe: Probe, pointer: bytes) -> bytes:
        named = decode_pointer(pointer)
        self._check_possible((*self.top.blocks, *named))
        lower = Ring(self._pages, LOWER, named)
        firsts = self._first_records_of_lower(probe, lower)
        newest = probe.find_newest(firsts)
        if newest is None:
            raise Damage("the newest block of the root pointer is lost")
        lower.resume(probe, firsts, newest)
        self.lower = lower
        self._pointer = pointer
        if newest.record.busy:
            self.top.distrust()
        else:
            self.top.reopen()
        return newest.record.payload

    def _first_records_of_lower(self, probe: Probe, ring: Ring) -> dict[int, Record]:
        firsts = probe.first_records(map(self._pages.physical, ring.blocks), LOWER, thorough=True)
        # A block keeps the records of an earlier format's rings until it is erased.
        return {block: first for block, first in firsts.items() if first.version == FORMAT_VERSION}

    def _check_possible(self, blocks: tuple[int, ...]) -> None:
        is_on_chip = all(block < self._pages.geometry.blocks for block in blocks)
        if not is_on_chip or len(set(blocks)) < len(blocks):
            raise Damage("the root pointer names impossible erase blocks")

    # Changes

    def create(self, blocks: Blocks, old: Iterable[int] = ()) -> None:
        """Instead of `load`: hold blocks for a top ring. Its first write outdates the records in `old`."""
        self.top.blocks.append(self._take_for_top(blocks))
        while len(self.top.blocks) < RING_BLOCKS and free_in_window(blocks):
            self.top.blocks.append(self._take_for_top(blocks))
        probe = Probe(self._pages)
        firsts = probe.first_records(map(self._pages.physical, old), TOP, thorough=True)
        self.top.resume(probe, firsts, None)

    @during(Phase.ROOT_POINTER)
    def write(self, payload: bytes, blocks: Blocks) -> None:
        """Make a payload the newest. All that it refers to must be programmed."""
        self._pages.nand.sync()
        self._leave_decaying_blocks(blocks)
        if self.lower and self.top.state is State.UNSTABLE:
            # Otherwise a later mount might follow another pointer, and miss all that is written from now on.
            self._write_top(blocks)
        self._payload = payload
        if self.flashed:
            self._adopt(self.flashed, blocks)
        elif not self._write_lower(blocks):
            self._write_top(blocks)
        self.old_chain = None
        self._pages.nand.sync()

    @during(Phase.ROOT_POINTER)
    def move_lower(self, blocks: Blocks) -> None:
        """Start a lower ring in free blocks, and give back those of the old one, if there is one."""
        self._announce_top_write(blocks)
        taken = [blocks.take() for _ in range(RING_BLOCKS)]
        new = Ring(self._pages, LOWER, taken)
        probe = Probe(self._pages)
        new.resume(probe, self._first_records_of_lower(probe, new), None)
        new.generation = max(new.generation, self.rings[-1].generation)
        try:
            # It starts as busy, since the top ring is written next.
            new.write(self._lower_record(busy=True), blocks)
        except WornOut:
            return  # All its blocks have failed and are retired. Nothing else has changed.
        self._pages.nand.sync()
        self._pointer = encode_pointer(taken)
        self._switch_lower(new, blocks)

    @during(Phase.ROOT_POINTER)
    def drop_lower(self, blocks: Blocks) -> None:
        """Move the payload up to the top ring, and give the lower ring's blocks back."""
        if self._announce_top_write(blocks):
            self._switch_lower(None, blocks)

    @during(Phase.ROOT_POINTER)
    def exchange(self, new: list[int], old: int | None, blocks: Blocks) -> None:
        """Add held, free blocks to the top ring, and give back `old` if that is one of its spares."""
        self._announce_top_write(blocks)
        # The announcement may have rotated the top ring, if the lower one wore out under it.
        leaving = [block for block in self.top.blocks if block == old and block != self.top.current]
        self.top.blocks = [block for block in self.top.blocks if block not in leaving] + new
        self._write_top(blocks)
        self._pages.nand.sync()
        for block in leaving:
            blocks.table.release(block)

    def _leave_decaying_blocks(self, blocks: Blocks) -> None:
        """Scrubbing: if a block of a ring needed most of its ECC, have every ring rotate in this write."""
        decaying = self._pages.decaying
        if not decaying.intersection(self.blocks):
            return
        decaying.difference_update(self.blocks)
        if self.top.state is not State.UNSTABLE and self._announce_top_write(blocks):
            self.top.distrust()
        self.rings[-1].close()

    def _announce_top_write(self, blocks: Blocks) -> bool:
        """Say "busy" in the lower ring. False if there is none, or if it wore out."""
        return self._write_lower(blocks, busy=True)

    def _write_lower(self, blocks: Blocks, busy: bool = False) -> bool:
        """False if there is no lower ring, or if it wore out and the top ring has taken the payload."""
        if self.lower is None:
            return False
        try:
            self.lower.write(self._lower_record(busy), blocks)
        except WornOut:
            # Nothing can say "busy" any more. A rotation does not need it, unlike an append.
            self.top.close()
            self._switch_lower(None, blocks)
            return False
        return True

    def _switch_lower(self, new: Ring | None, blocks: Blocks) -> None:
        """The old lower ring stays whole and held until the top ring's new record is durable."""
        old = self.lower
        self.lower = new
        self._write_top(blocks)
        self._pages.nand.sync()
        if old:
            old.abandon(self._lower_record(busy=False), blocks)
            for block in old.blocks:
                blocks.table.release(block)

    def _write_top(self, blocks: Blocks) -> None:
        self.top.write(self._top_record(), blocks, lambda: self._take_for_top(blocks))

    def _adopt(self, header: Header, blocks: Blocks) -> None:
        if reason := self.shortfall():
            raise FormatError(reason)
        self.top = adoption.prepare_ring(header, self._payload, blocks)
        self.top.rotate(self._top_record(), blocks, lambda: self._take_for_top(blocks), HEADER_BLOCK)
        adoption.erase_header(self.top, blocks)
        self.flashed = None

    def _top_record(self) -> Record:
        payload = self._pointer if self.lower else self._payload
        pages = self._pages
        return Record(pages.geometry, rings=len(self.rings), payload=payload, skipped=pages.skipped)

    def _lower_record(self, busy: bool) -> Record:
        return Record(self._pages.geometry, rings=2, busy=busy, payload=self._payload)

    def _take_for_top(self, blocks: Blocks) -> int:
        """Hold a free block. Any will do, though only a slow search finds one outside the window."""
        in_window = free_in_window(blocks)
        # Finding what is needed may read a whole journal. No checkpoint needs a block without nodes.
        probe = Probe(self._pages)
        if not in_window or any(probe.holds_nodes(self._pages.physical(block)) for block in in_window):
            needed = self._needed_after_a_cut(probe)
            in_window = [block for block in in_window if block not in needed]
            if not in_window:
                return blocks.take_other_than(needed)
        others = (block for block in in_window if not self._has_lower_records(probe, block))
        block = next(others, in_window[0])
        blocks.table.hold(block)
        return block

    def _needed_after_a_cut(self, probe: Probe) -> set[int]:
        """The blocks that the next mount may need if this write is cut, although they may be free now."""
        if self.flashed:
            return set(range(self.flashed.blocks))  # A mount checks that the export is whole.
        needed: set[int] = set()
        spares = [self._pages.physical(block) for block in self.top.blocks if block != self.top.current]
        for block, first in probe.first_records(spares, TOP).items():
            # A mount may fall back to an unsealed block, and that one has an earlier checkpoint.
            if not probe.is_sealed(block, first):
                last = probe.last_record(block, first).record
                if last.rings == 1:
                    needed.update(self._blocks_of(last.payload))
        return needed

    def _has_lower_records(self, probe: Probe, block: int) -> bool:
        """It looks free if the record that names its ring was cut, but the next mount may find that one."""
        first = probe.first_record(self._pages.physical(block))
        return first is not None and first.ring == LOWER
