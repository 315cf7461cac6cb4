"""Decides when to collect garbage, level wear, rewrite decaying blocks and commit.

Collection starts ahead of need, a step with each write. The blocks that it empties come free together at
the next commit, so the further ahead it works, the fewer commits it costs.
"""

from ..errors import WornOut
from ..volume.root import RING_BLOCKS
from .engine import Engine
from .space import RECOVERY_BLOCKS
from .tnc import BRANCH_BOUND, node_bound

_MOST_AHEAD = 24  # erase blocks
_BRANCH_BYTES = 8  # on average; `Space.per_leaf` keeps room for such a copy of the index


class Upkeep:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._table = engine.table
        self._space = engine.space
        self._tnc = engine.catalog.tnc
        self._levelled_at = -1
        self._credit = 0  # bytes that collection may move before more is written

    @property
    def available(self) -> int:
        catalog = self._engine.catalog
        used = catalog.leaf_bytes + catalog.leaves * self._space.per_leaf
        return self._space.capacity(self._table.bad) - used

    def make_room(self, size: int, keys: int) -> None:
        """Free enough blocks for a group, a commit after it and a recovery after that."""
        table, engine = self._table, self._engine
        needed = self._needed(size, keys)
        wanted = needed + self._ahead()
        if table.free < wanted:
            self._credit = min(self._credit + 4 * size, 4 * size + engine.pages.erase_size)
            while self._credit > 0 and table.free + len(table.pending) < wanted and self._collect(ahead=True):
                pass
        attempts = 0
        while table.free < (needed := self._needed(size, keys)):
            if table.free + len(table.pending) < needed and self._collect(ahead=False):
                attempts += 1
            else:
                attempts += 8
                engine.commit()
            if attempts > 16 * needed + 4 * min(engine.pages.geometry.blocks, 512):
                raise WornOut

    def look_after_wear(self) -> bool:
        """One step for a decaying block, for the root pointer or for the least worn data, if any is due."""
        engine, table = self._engine, self._table
        for block in engine.pages.decaying.difference(engine.root.blocks) if engine.pages.decaying else ():
            engine.close_heads_in(block)
            if not table.live(block):
                engine.pages.decaying.discard(block)
            elif self._empty(block, RECOVERY_BLOCKS):
                return True
        if self._levelled_at == engine.blocks.erases:
            return False
        self._levelled_at = engine.blocks.erases
        if engine.root.wants_to_move(engine.blocks):
            engine.root.move(engine.blocks, table.free - self._needed(0, 0))
        summary = table.summary()
        cold = table.find("coldest")
        if (
            cold is None
            or not summary.free
            or summary.least_worn - summary.coldest < engine.blocks.wear_gap()
        ):
            return False
        engine.moved.prefers_worn = True
        moved = self._empty(cold, RECOVERY_BLOCKS)
        engine.moved.prefers_worn = False
        return moved

    def use_idle_time(self) -> bool:
        """One step of whatever would otherwise hold up a later write. False if there is none."""
        table = self._table
        if self.look_after_wear():
            return True
        wanted = self._needed(0, 0) + self._ahead()
        if table.free + len(table.pending) < wanted and self._collect(ahead=True):
            return True
        if table.free < wanted and len(table.pending) > RECOVERY_BLOCKS:
            self._engine.commit()
        return False

    def _needed(self, size: int, keys: int) -> int:
        engine, tnc, space = self._engine, self._tnc, self._space
        paths = 2 * keys * tnc.height * node_bound(tnc.fanout)
        clean = engine.catalog.index_bytes + 6 * engine.catalog.leaves
        dirty = tnc.dirty_bytes + min(paths, clean) + 2 * keys * BRANCH_BOUND
        spare = RECOVERY_BLOCKS + space.failure_blocks(self._table.bad)
        # Moving one block of tiny leaves can dirty much of the index, which must fit before any is freed.
        spare += min(_MOST_AHEAD, _BRANCH_BYTES * engine.catalog.leaves // space.per_protected_block)
        return engine.journal.blocks_for(size) + space.commit_blocks(dirty) + spare

    def _ahead(self) -> int:
        unused_reserve = max(0, self._space.bad_reserve - self._table.bad)
        slack = max(0, self.available) // self._space.per_block + unused_reserve
        return min(_MOST_AHEAD, max(slack // 8, min(slack // 2, 2 * RING_BLOCKS)))

    def _collect(self, ahead: bool) -> bool:
        table = self._table
        victim = table.find("emptiest")
        # Ahead of need, a nearly full block is left to get emptier.
        if victim is None or table.live(victim) > self._space.per_block * (0.9 if ahead else 1.02):
            return False
        self._credit -= table.live(victim) + self._engine.pages.erase_size // 8
        if self._empty(victim, RECOVERY_BLOCKS):
            return True
        return not ahead and not table.pending and self._empty(victim, 0)

    def _empty(self, block: int, keep: int) -> bool:
        """Empty a block as far as free blocks allow, so that `keep` of them are left after a commit."""
        engine, table, space = self._engine, self._table, self._space
        failure = min(keep, space.failure_blocks(table.bad))
        usable = min(table.free - failure, table.free + len(table.pending) - keep)
        usable -= engine.journal.lacks_successor
        room = max(0, engine.protected.room - (engine.pages.erase_size - space.per_protected_block))
        budget = usable * space.per_protected_block + room - space.commit_base
        one_head = False
        if table.live(block) > engine.moved.room:
            # A cut closes all heads. Opening two to free one block would lose a free block with each cut.
            is_first = engine.protected.block is None and 2 * table.live(block) < space.per_protected_block
            is_last = usable < 1 or budget - space.per_protected_block <= self._tnc.dirty_bytes
            one_head = not keep and (is_first or is_last)
            if not one_head:
                usable, budget = usable - 1, budget - space.per_protected_block
        fits = usable >= 0 and budget > self._tnc.dirty_bytes
        return fits and engine.collector.empty(block, budget, one_head)
