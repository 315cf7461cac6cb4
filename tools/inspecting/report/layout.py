"""Where things are on the chip: the contents of each erase block, and the levels of the index."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from flashsim import Chip
from flashsim.cells import MARKED_BAD
from fsd.admin.inspection import Level, layout
from fsd.files.filesystem import Filesystem


class EraseBlocks(NamedTuple):
    """One number for each erase block. A bad one has zeros for all the rest."""

    bad: NDArray[np.bool_]
    erases: NDArray[np.uint32]
    live: NDArray[np.uint32]  # bytes of the nodes that are in use
    dead: NDArray[np.uint32]  # all other programmed bytes


def read_layout(chip: Chip, fs: Filesystem) -> tuple[EraseBlocks, list[Level]]:
    """The levels start at the root."""
    claimed, levels = layout(fs.store)
    geometry = chip.geometry
    bad = np.zeros(geometry.blocks, np.bool_)
    erases, programmed = np.zeros((2, geometry.blocks), np.uint32)
    for block, state in chip.touched_blocks().items():
        if state.flags & MARKED_BAD:
            bad[block] = True
        else:
            erases[block], programmed[block] = state.erases, state.next_page * geometry.page_size
    live = np.minimum(claimed, programmed).astype(np.uint32)  # a damaged index may claim more than there is
    return EraseBlocks(bad, erases, live, programmed - live), levels
