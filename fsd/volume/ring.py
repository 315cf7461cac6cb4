"""A ring: a few erase blocks that take turns in holding the newest root record.

A record is appended to the current block, or starts another block in a rotation:

1. Erase the spares that may hide the record of a rotation that was cut.
2. Erase a spare block, and write the record to it twice, with a higher generation.
3. Seal the block that was current.
4. Erase the free blocks that may hide such a record, and the older blocks that lack a lasting seal.

Steps 1 and 4 have work to do only after a cut, a lost page or a failed program. `Leftovers` finds most of it.

A cut before the end of step 4 leaves the old record or the new one. After step 4, every block but the current
one is sealed or holds no record, so the loss of the current block cannot pass for an older state.
docs/root-pointer.md has the reasons.
"""

import enum
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

from flashsim.nand import ProgramError

from ..errors import WornOut
from .blocks import Blocks
from .leftovers import Leftovers, Plan
from .pages import Pages
from .probe import COPIES, Newest, Probe, window
from .record import MOST_LISTED_BLOCKS, Record
from .tablenode import BAD

# The current block and two spares, so that a rotation can finish even if the first spare fails.
RING_BLOCKS = 3
_NO_RECORDS = -1  # Sorts before every generation.

# Holds and returns one more erase block for a ring, or raises WornOut.
MoreBlocks = Callable[[], int]


def free_in_window(blocks: Blocks) -> list[int]:
    """The free blocks in which a mount would find a top ring quickly."""
    return [block for block in window(blocks.pages.nand) if blocks.table.is_free(block)]


class State(enum.Enum):
    """What is known of a ring's current block. Only an OPEN ring is appended to; any other rotates first.

    | from     | by                                     | to                 |
    |----------|----------------------------------------|--------------------|
    | EMPTY    | `resume`, with a newest record         | CLOSED or UNSTABLE |
    | any      | `write`, `rotate`                      | OPEN               |
    | CLOSED   | `reopen`                               | OPEN               |
    | OPEN     | `close`                                | CLOSED             |
    | any      | `distrust`                             | UNSTABLE           |
    | any      | `abandon`                              | EMPTY              |
    """

    # There is no current block. Whatever records the blocks hold do not count.
    EMPTY = enum.auto()
    # The newest record reads well. The page after it looks erased, but its program may have been cut.
    CLOSED = enum.auto()
    # The next mount may find another newest record, or none. Nothing may rely on the one that was read.
    # Scrubbing uses this state too, to have the top ring rotate before the lower one is written.
    UNSTABLE = enum.auto()
    # The newest record is durable, and the pages after it are known to be erased.
    OPEN = enum.auto()


class Ring:
    """Writes the records of one ring. It knows nothing of their payloads, or of another ring.

    When `write` returns, every later mount finds that record or a newer one. A cut inside it leaves that
    record, or one that a mount could have found before. The caller holds `blocks` in the block table, and
    the ring drops from them each block that fails. Block numbers are the volume's, unless they say physical.
    """

    def __init__(self, pages: Pages, number: int, blocks: Iterable[int]) -> None:
        self._pages = pages
        self._number = number
        self._seal_pair = pages.per_block // COPIES - 1
        self.blocks = [block for block in blocks if not pages.nand.is_bad(block)]
        self.state = State.EMPTY
        self.generation = 0  # The highest that was seen or written.
        self.rotations = 0  # The attempts to start a block since the ring began. They tell when to move it.
        self._generations: dict[int, int] = {}  # Of each block that holds records.
        # The current block, and where it goes on.
        self.current: int | None = None
        self._next_pair = 0
        self._can_seal = True
        self._leftovers: Leftovers | None = None  # From `resume` until the first rotation clears them away.

    # Changes of state that write nothing

    def resume(self, probe: Probe, firsts: dict[int, Record], newest: Newest | None) -> None:
        """Go on from what a probe has found. Without `newest`, no record in `firsts` counts."""
        logical = self._pages.logical
        self._generations = {logical(block): first.generation for block, first in firsts.items()}
        self.generation = max(self._generations.values(), default=0)
        self._leftovers = Leftovers(self._pages, probe, self.blocks, firsts, newest)
        if newest is None:
            return
        self.current = logical(newest.block)
        if self.current not in self.blocks:
            self.blocks.append(self.current)
        self.rotations = newest.record.rotations
        self._next_pair = newest.pairs_in_use
        self._can_seal = newest.record.sealable
        self.state = State.UNSTABLE if newest.is_unstable or self._leftovers.has_rival else State.CLOSED

    def reopen(self) -> None:
        """The caller vouches that no append has begun since the newest record."""
        if self.state is State.CLOSED:
            self.state = State.OPEN

    def close(self) -> None:
        """Have the next record start a new block."""
        if self.state is State.OPEN:
            self.state = State.CLOSED

    def distrust(self) -> None:
        """The caller knows that the ring may be half written, however well it reads."""
        self.state = State.UNSTABLE

    # Writing

    def write(self, record: Record, blocks: Blocks, more: MoreBlocks | None = None) -> None:
        """Make a record the newest. Raises WornOut if every spare fails and `more` gives no other block."""
        current = self.current
        if current is None or not self._may_append():
            self.rotate(record, blocks, more)
        elif self._program(current, self._next_pair, record):
            self._next_pair += 1
        else:
            # The failed block holds the newest durable record, so it is retired only after the rotation.
            self._can_seal = False
            self.rotate(record, blocks, more)
            self._retire(current, blocks)

    def rotate(
        self, record: Record, blocks: Blocks, more: MoreBlocks | None = None, untouched: int | None = None
    ) -> None:
        """Start another block with a record. `untouched` is a block of the ring that must stay as it is."""
        self.close()
        plan = self._plan_rotation(blocks, untouched)
        # The first spare is about to be erased anyway.
        self._erase_all([block for block in plan.rivals if block not in plan.spares[:1]], blocks)
        if plan.skips_generation:
            self.generation += 1
        new = self._start_block(self._candidates(plan, more), record, blocks)
        self._pages.nand.sync()
        unsealed = self._seal_current(record, blocks)
        with_records = [block for block in plan.outdated if block in self._generations]
        doomed = [*plan.strays, *with_records, *unsealed]
        self._erase_all([block for block in doomed if block != new], blocks)
        self.current = new
        self._next_pair = 1
        self._can_seal = True
        self.state = State.OPEN

    def abandon(self, record: Record, blocks: Blocks) -> None:
        """Seal a ring that nothing leads to any more, so that its blocks can be used for anything."""
        unsealed = self._seal_current(record, blocks)
        self._erase_all(unsealed, blocks)
        self.current = None
        self.state = State.EMPTY

    def has_unsealed_block(self) -> bool:
        """Whether an older block lacks its seal. Then a later mount may pass over the current one."""
        return self._leftovers is not None and self._leftovers.has_unsealed_block(self.blocks)

    def _may_append(self) -> bool:
        if self.state is not State.OPEN or self._next_pair >= self._seal_pair:
            return False
        # Without the seal before it, the current block may be from a rotation that was cut. It may read
        # well, but whatever is programmed into it would be unstable.
        return self._leftovers is None or not self._leftovers.has_badly_sealed_block(self.blocks)

    def _plan_rotation(self, blocks: Blocks, untouched: int | None) -> Plan:
        spares = [block for block in self.blocks if block not in (self.current, untouched)]
        # The block that was erased longest ago comes first, for even wear.
        spares.sort(key=lambda block: self._generations.get(block, _NO_RECORDS))
        leftovers = self._leftovers
        if leftovers is None:
            return Plan(spares)
        self._leftovers = None
        if self.current is not None and self._can_seal:
            # A cut rotation to a block outside the window may have begun this seal, unseen by the mount.
            seal_page = self.current * self._pages.per_block + COPIES * self._seal_pair
            self._can_seal = self._pages.try_page(seal_page) == self._pages.erased
        return leftovers.plan(spares, blocks.table.is_free)

    def _candidates(self, plan: Plan, more: MoreBlocks | None) -> Iterator[int]:
        """The blocks that a rotation tries, in order. The next is asked for only if one has failed."""
        for block in plan.spares:
            if block in self.blocks:
                yield block
        if more is None:
            return  # Better to give up this ring than to erase a fallback.
        # This may make the ring one block too long. Upkeep frees that block later.
        with suppress(WornOut):
            while len(self.blocks) < MOST_LISTED_BLOCKS:
                yield self._add_block(more)
        yield from plan.fallbacks
        while True:
            yield self._add_block(more)

    def _add_block(self, more: MoreBlocks) -> int:
        block = more()
        self.blocks.append(block)
        return block

    def _erase_all(self, doomed: Iterable[int], blocks: Blocks) -> None:
        for block in dict.fromkeys(doomed):
            # A block can be doomed for two reasons, and may have failed when it was erased for the first.
            if blocks.table.live(block) != BAD:
                self._erase(block, blocks)

    def _start_block(self, candidates: Iterable[int], record: Record, blocks: Blocks) -> int:
        """Write the record to the first candidate that does not fail."""
        for block in candidates:
            # Each attempt has a generation of its own, because a failed block may show its record too.
            self.generation += 1
            self.rotations += 1
            if block == self.current:
                self.current = None  # Its records are about to go, so it will need no seal.
            if self._erase(block, blocks) and self._program(block, 0, record):
                self._generations[block] = self.generation
                return block
            self._retire(block, blocks)
        raise WornOut

    def _seal_current(self, record: Record, blocks: Blocks) -> list[int]:
        """Returns the block if it cannot take a seal. The caller erases it, which hides its records too."""
        current = self.current
        if current is None:
            return []
        if not self._can_seal:
            return [current]
        if not self._program(current, self._seal_pair, record._replace(payload=b"")):
            # A cut erase could leave it looking as if its seal had never been begun. A mark cannot.
            blocks.retire_and_hide(current)
            self.blocks = [block for block in self.blocks if block != current]
        return []

    def _erase(self, block: int, blocks: Blocks) -> bool:
        """False if the erase failed, and the block was retired."""
        self._generations.pop(block, None)
        if blocks.erase(block):
            return True
        if block in self.blocks:
            self.blocks.remove(block)
        return False

    def _retire(self, block: int, blocks: Blocks) -> None:
        if block in self.blocks:
            blocks.retire(block)
            self.blocks.remove(block)

    def _program(self, block: int, pair: int, record: Record) -> bool:
        """Write both copies of a record. False if the chip refuses one."""
        record = record._replace(
            ring=self._number,
            generation=self.generation,
            rotations=self.rotations,
            blocks=tuple(self.blocks[:MOST_LISTED_BLOCKS]),
        )
        first_page = block * self._pages.per_block
        try:
            for index in range(COPIES * pair, COPIES * (pair + 1)):
                self._pages.nand.program(first_page + index, record.encode(index))
        except ProgramError:
            return False
        return True
