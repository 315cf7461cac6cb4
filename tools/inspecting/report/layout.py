"""Where things are on the chip: the contents of each erase block, and the levels of the index."""

from array import array
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from flashsim import Chip
from flashsim.cells import MARKED_BAD
from fsd.store.engine import Engine
from fsd.store.records import LOST


class EraseBlocks(NamedTuple):
    """One number for each erase block. A bad one has zeros for all the rest."""

    bad: NDArray[np.bool_]
    erases: NDArray[np.uint32]
    live: NDArray[np.uint32]  # bytes of the nodes that are in use
    dead: NDArray[np.uint32]  # all other programmed bytes


@dataclass
class Level:
    nodes: int = 0
    branches: int = 0
    size: int = 0  # on flash; a node that a replay has changed is in RAM alone


def read_layout(chip: Chip, engine: Engine) -> tuple[EraseBlocks, list[Level]]:
    """The levels start at the root."""
    # The block table's own counts would not do: they include an estimate for parity.
    locations = array("Q", [node.location for node in engine.table.walk()])
    levels: defaultdict[int, Level] = defaultdict(Level)
    for visit in engine.catalog.tnc.walk():
        if visit.damage:
            raise visit.damage
        level = levels[visit.level]
        level.nodes += 1
        level.branches += len(visit.keys)
        level.size += visit.location & 0xFFFF
        locations.append(visit.location)
        if not visit.level:
            locations += visit.locations
    return _erase_blocks(chip, locations), list(levels.values())


def _erase_blocks(chip: Chip, locations: "array[int]") -> EraseBlocks:
    geometry = chip.geometry
    bad = np.zeros(geometry.blocks, np.bool_)
    erases, programmed = np.zeros((2, geometry.blocks), np.uint32)
    for block, state in chip.touched_blocks().items():
        if state.flags & MARKED_BAD:
            bad[block] = True
        else:
            erases[block], programmed[block] = state.erases, state.next_page * geometry.page_size
    nodes = np.frombuffer(locations, np.uint64)
    nodes = nodes[(nodes > LOST) & (nodes < geometry.size << 16)].astype(np.int64)
    claimed = np.bincount((nodes >> 16) // geometry.erase_size, nodes & 0xFFFF, geometry.blocks)
    live = np.minimum(claimed, programmed).astype(np.uint32)  # a damaged index may claim more than there is
    return EraseBlocks(bad, erases, live, programmed - live)
