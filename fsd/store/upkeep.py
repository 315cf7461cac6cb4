"""Decides when to collect garbage, level wear, rewrite decaying blocks and commit.

Collection starts ahead of need, a step with each write. The blocks that it empties come free together at
the next commit, so the further ahead it works, the fewer commits it costs.
"""

from ..errors import WornOut
from ..volume.probe import window
from ..volume.ring import RING_BLOCKS
from ..volume.tablenode import BAD
from .engine import Engine
from .records import MOST_MARKS
from .space import RECOVERY_BLOCKS
from .tnc import BRANCH_BOUND, node_bound

_MOST_AHEAD = 24  # erase blocks
_BRANCH_BYTES = 8  # on average; `Space.per_leaf` keeps room for such a copy of the index


class Upkeep:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._blocks = engine.blocks
        self._table = engine.table
        self._space = engine.space
        self._tnc = engine.catalog.tnc
        self._levelled_at = -1
        self._tended_at: tuple[int, int] | None = None
        self._incoming: tuple[int, int] | None = None  # a block for the top ring, and the commits before it

    @property
    def available(self) -> int:
        catalog = self._engine.catalog
        used = catalog.leaf_bytes + catalog.leaves * self._space.per_leaf
        return self._space.capacity(self._table.bad) - used

    def needed(self, size: int = 0, keys: int = 0) -> int:
        """The free blocks for a group, a commit after it and a recovery after that."""
        engine, tnc, space = self._engine, self._tnc, self._space
        paths = 2 * keys * tnc.height * node_bound(tnc.fanout)
        clean = engine.catalog.index_bytes + 6 * engine.catalog.leaves
        dirty = tnc.dirty_bytes + min(paths, clean) + 2 * keys * BRANCH_BOUND
        spare = RECOVERY_BLOCKS + space.failure_blocks(self._table.bad)
        # Moving one block of tiny leaves can dirty much of the index, which must fit before any is freed.
        spare += min(_MOST_AHEAD, _BRANCH_BYTES * engine.catalog.leaves // space.per_protected_block)
        return engine.journal.blocks_for(size) + space.commit_blocks(dirty) + spare

    def make_room(self, size: int, keys: int) -> None:
        blocks, table, engine = self._blocks, self._table, self._engine
        if engine.root.lower and self._slack(size) < RING_BLOCKS + 1:
            engine.root.drop_lower(blocks)
        needed = self.needed(size, keys)
        if blocks.free < needed + _MOST_AHEAD:
            wanted = needed + self._ahead()
            # One block for a small write keeps each pause short, and is enough until the volume is full.
            for _ in range(1 + 8 * size // engine.pages.erase_size):
                if blocks.free + len(table.pending) >= wanted or not self._collect(ahead=True):
                    break
        attempts = 0
        while blocks.free < (needed := self.needed(size, keys)):
            if blocks.free + len(table.pending) < needed and self._collect(ahead=False):
                attempts += 1
            else:
                attempts += 8
                engine.commit()
            if attempts > 32 * needed + 8 * min(engine.pages.geometry.blocks, 512):
                raise WornOut

    def free_for_recovery(self, coming: int) -> None:
        """Collect until the next commit leaves what a recovery needs. `coming` blocks are free after it."""
        table, space = self._table, self._space
        while True:
            left = (
                self._blocks.free + len(table.pending) + coming - space.commit_blocks(self._tnc.dirty_bytes)
            )
            victim = table.find("emptiest")
            if left > RECOVERY_BLOCKS or victim is None or not self._empty(victim, 0):
                return

    def look_after_wear(self) -> bool:
        """One step for a decaying block, for the root pointer or for the least worn data, if any is due."""
        engine, table, blocks = self._engine, self._table, self._blocks
        for block in engine.pages.decaying.difference(engine.root.blocks) if engine.pages.decaying else ():
            engine.close_heads_in(block)
            if table.live(block) in (0, BAD):
                engine.pages.decaying.discard(block)
            elif self._empty(block, RECOVERY_BLOCKS):
                return True
        if self._levelled_at == blocks.erases:
            return False
        self._levelled_at = blocks.erases
        if self._tend_root() or self._clear_mark():
            return True
        summary = table.summary()
        if not summary.free or summary.least_worn - summary.coldest < blocks.wear_gap():
            return False
        cold = table.find("coldest")
        engine.moved.prefers_worn = True
        moved = cold is not None and self._empty(cold, RECOVERY_BLOCKS)
        engine.moved.prefers_worn = False
        return moved

    def use_idle_time(self) -> bool:
        """One step of whatever would otherwise hold up a later write. False if there is none."""
        free, pending = self._blocks.free, len(self._table.pending)
        if self.look_after_wear():
            return True
        wanted = self.needed() + self._ahead()
        if free + pending < wanted and self._collect(ahead=True):
            return True
        if free < wanted and pending > RECOVERY_BLOCKS:
            self._engine.commit()
        return False

    def _slack(self, size: int = 0) -> int:
        """Erase blocks that neither data nor bad blocks have claimed yet."""
        bad, space = self._table.bad, self._space
        unused_reserve = max(0, space.bad_reserve - bad) - space.failure_blocks(bad)
        return max(0, self.available - size) // space.per_block + unused_reserve

    def _ahead(self) -> int:
        slack = self._slack()
        return min(_MOST_AHEAD, max(min(slack // 4, 16), slack // 24, min(slack // 2, 2 * RING_BLOCKS)))

    def _tend_root(self) -> bool:
        """Move the lower ring, and replace the top ring's failed, worn and misplaced blocks."""
        engine, blocks, table = self._engine, self._blocks, self._table
        root, top = engine.root, engine.root.top
        if not engine.checkpoint.commits:
            return False
        is_roomy = self._slack() >= 2 * RING_BLOCKS + 2
        if is_roomy and table.free - self.needed() >= RING_BLOCKS and root.lower_is_due(blocks):
            root.move_lower(blocks)
        state = top.generation, len(top.blocks)
        if self._tended_at == state or (self._incoming and self._incoming[1] == engine.checkpoint.commits):
            return False
        places = window(engine.pages.nand)
        spares = [block for block in top.blocks if block != top.current]
        old = max(spares, key=lambda block: (block not in places, table.erases(block)), default=None)
        if len(top.blocks) < RING_BLOCKS:
            old = None
        if len(top.blocks) > RING_BLOCKS and not self._incoming:  # format 1 had four
            root.exchange([], old, blocks)
            return True
        if self._incoming:
            new, self._incoming = self._incoming[0], None
            root.exchange([new], old, blocks)
            return True
        others = [block for block in places if not table.is_busy(block) and table.live(block) != BAD]
        if not others:
            return False
        new = min(others, key=lambda block: (table.erases(block), table.live(block)))
        if old in places and (not is_roomy or table.erases(old) - table.erases(new) < blocks.wear_gap()):
            self._tended_at = state
            return False
        if table.is_free(new):
            if blocks.free > self.needed():
                table.hold(new)
                root.exchange([new], old, blocks)
            return False
        moved = blocks.free > self.needed() and self._empty(new, RECOVERY_BLOCKS)
        if new in table.pending:
            table.hold(new)
            self._incoming = new, engine.checkpoint.commits
        return moved

    def _clear_mark(self) -> bool:
        """Erase the block with the oldest mark, before there are more than a checkpoint can list."""
        blocks, table = self._blocks, self._table
        for block in list(blocks.marks)[: -MOST_MARKS // 2]:
            if table.live(block) == BAD:
                del blocks.marks[block]
            elif table.is_free(block):
                blocks.erase(block)
            elif not table.is_busy(block):
                return self._empty(block, RECOVERY_BLOCKS)
        return False

    def _collect(self, ahead: bool) -> bool:
        table = self._table
        victim = table.find("emptiest")
        # Ahead of need, a nearly full block is left to get emptier.
        if victim is None or table.live(victim) > self._space.per_block * (0.93 if ahead else 1.02):
            return False
        if self._empty(victim, RECOVERY_BLOCKS):
            return True
        return not ahead and not table.pending and self._empty(victim, 0)

    def _empty(self, block: int, keep: int) -> bool:
        """Empty a block as far as free blocks allow, so that `keep` of them are left after a commit."""
        if not self._plan(min(self._table.live(block), self._space.per_block), keep):
            return False
        cargo, size = self._engine.collector.cargo(block)
        plan = self._plan(size, keep)
        return plan is not None and self._engine.collector.empty(block, cargo, *plan)

    def _plan(self, size: int, keep: int) -> tuple[int, bool] | None:
        """For moving so many bytes of leaves: the next commit's budget, and whether they join it."""
        engine, table, space, free = self._engine, self._table, self._space, self._blocks.free
        failure = min(keep, space.failure_blocks(table.bad))
        usable = min(free - failure, free + len(table.pending) - keep)
        room = max(0, engine.protected.room - (engine.pages.erase_size - space.per_protected_block))
        budget = usable * space.per_protected_block + room - space.commit_base
        one_head = False
        if size > engine.moved.room:
            more = -(-(size - engine.moved.room) // space.per_block)
            # A cut closes all heads. Opening two to free one block would lose a free block with each cut.
            is_first = engine.protected.block is None and 2 * size < space.per_protected_block
            is_last = usable < more or budget - more * space.per_protected_block <= self._tnc.dirty_bytes
            one_head = not keep and (is_first or is_last)
            if not one_head:
                usable, budget = usable - more, budget - more * space.per_protected_block
        return (budget, one_head) if usable >= 0 and budget > self._tnc.dirty_bytes else None
