"""An open store's figures, and where its nodes lie."""

import sys
from array import array
from collections import defaultdict
from dataclasses import dataclass
from types import FrameType
from typing import NamedTuple

from ..store.collector import Collector
from ..store.engine import Engine
from ..store.records import ITEM_BITS, LAST_ITEM, LOST
from ..store.store import Store
from ..store.upkeep import Upkeep
from ..volume.root import Root
from ..volume.tablenode import BAD

__all__ = [
    "ITEM_BITS",
    "LAST_ITEM",
    "Level",
    "State",
    "block_use",
    "layout",
    "phase",
    "state",
]

# A flash operation belongs to the first of these that is on the stack, so that writing needs no hooks.
_CALLERS = (
    (Store.open.__code__, "recovery"),
    (Root.write.__code__, "root pointer"),
    (Root.move_lower.__code__, "root pointer"),
    (Root.drop_lower.__code__, "root pointer"),
    (Root.exchange.__code__, "root pointer"),
    (Engine.commit.__code__, "commit"),
    (Upkeep.look_after_wear.__code__, "wear levelling"),
    (Collector.empty.__code__, "garbage collection"),
)
_RANKS = {id(code): rank for rank, (code, _) in enumerate(_CALLERS)}
_OUTERMOST = {
    id(method.__code__) for method in (Store.open, Store.apply, Store.sync, Store.tidy, Store.close)
}


class State(NamedTuple):
    version: int
    clean: bool
    accepted: int  # bytes that users wrote over the volume's life
    commits: int
    fanout: int
    height: int
    keys: int
    index_bytes: int
    healed_blocks: int  # erase blocks with a page that parity has stood in for


@dataclass
class Level:
    nodes: int = 0
    branches: int = 0
    size: int = 0  # on flash; a node that a replay has changed is in RAM alone


def state(store: Store) -> State:
    engine, catalog = store.engine, store.engine.catalog
    return State(
        engine.root.version,
        bool(engine.checkpoint.clean),
        engine.accepted,
        engine.checkpoint.commits,
        catalog.tnc.fanout,
        catalog.tnc.height,
        catalog.leaves,
        catalog.index_bytes,
        len(engine.pages.healed),
    )


def block_use(store: Store) -> list[tuple[int, bool]]:
    """For each good erase block, the erase count that the volume has noted, and whether it is in use."""
    table, blocks = store.engine.table, range(store.engine.pages.geometry.blocks)
    return [(table.erases(block), bool(table.live(block))) for block in blocks if table.live(block) != BAD]


def check_index(store: Store) -> None:
    """Raises at the first index node that cannot be read."""
    for visit in store.engine.catalog.tnc.walk():
        if visit.damage:
            raise visit.damage


def layout(store: Store) -> tuple["array[int]", list[Level]]:
    """The bytes of live nodes in each physical erase block, and the index's levels from its root."""
    engine, geometry = store.engine, store.engine.pages.geometry
    live = array("Q", bytes(8 * geometry.blocks))

    def count(location: int) -> None:
        if LOST < location < geometry.size << 16:
            live[engine.pages.physical((location >> 16) // geometry.erase_size)] += location & 0xFFFF

    # The block table's own counts would not do: they include an estimate for parity.
    for node in engine.table.walk():
        count(node.location)
    levels: defaultdict[int, Level] = defaultdict(Level)
    for visit in engine.catalog.tnc.walk():
        if visit.damage:
            raise visit.damage
        level = levels[visit.level]
        level.nodes += 1
        level.branches += len(visit.keys)
        level.size += visit.location & 0xFFFF
        for location in (visit.location, *(() if visit.level else visit.locations)):
            count(location)
    return live, list(levels.values())


def phase() -> str:
    """For a Nand to call: what the store is doing with it."""
    rank = len(_CALLERS)
    frame: FrameType | None = sys._getframe()
    while frame:
        rank = min(rank, _RANKS.get(id(frame.f_code), rank))
        frame = None if id(frame.f_code) in _OUTERMOST else frame.f_back
    return _CALLERS[rank][1] if rank < len(_CALLERS) else "journal"
