"""Fits any chip into a grid of bounded size.

A small chip gets one cell for each erase block. On a large one, runs of rows that were never used fold into
a line each, and if that is not enough, a cell stands for several erase blocks.
"""

from itertools import groupby
from typing import NamedTuple

import numpy as np

from .layout import EraseBlocks

COLUMNS = 32
_ROWS = 32
_ROWS_UNGROUPED = 64  # a taller grid is worth it if each erase block keeps its own cell


class Cell(NamedTuple):
    first: int
    blocks: int
    bad: int
    most_erases: int
    live: int
    dead: int

    @property
    def good(self) -> int:
        return self.blocks - self.bad


class Grid(NamedTuple):
    group: int  # erase blocks to a cell
    rows: list[list[Cell] | Cell]  # a lone cell is a folded run


def fit_grid(blocks: EraseBlocks) -> Grid:
    count = len(blocks.bad)
    touched = (blocks.erases | blocks.live | blocks.dead) > 0
    used = np.logical_or.reduceat(touched, np.arange(0, count, COLUMNS)) | (count <= COLUMNS * _ROWS)
    group = 1
    while used.sum() > (_ROWS if group > 1 else _ROWS_UNGROUPED):
        used, group = np.logical_or.reduceat(used, np.arange(0, len(used), 2)), group * 2
    rows: list[list[Cell] | Cell] = []
    width = group * COLUMNS
    start = 0
    for is_used, run in groupby(used.tolist()):
        end = min(count, start + width * len(list(run)))
        if is_used:
            cells = [_cell(blocks, first, min(first + group, end)) for first in range(start, end, group)]
            rows += [cells[at : at + COLUMNS] for at in range(0, len(cells), COLUMNS)]
        else:
            rows.append(_cell(blocks, start, end))
        start = end
    return Grid(group, rows)


def _cell(blocks: EraseBlocks, first: int, end: int) -> Cell:
    bad, erases, live, dead = (column[first:end] for column in blocks)
    return Cell(first, end - first, int(bad.sum()), int(erases.max()), int(live.sum()), int(dead.sum()))
