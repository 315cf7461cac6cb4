"""The two maps of the chip: wear, and the contents of the erase blocks."""

from collections.abc import Callable, Iterator

import numpy as np

from ...base.text import format_size
from .grid import Cell, Grid, fit_grid
from .layout import EraseBlocks
from .markup import counted, legend, note, section

_SHADES = 8  # h1 to h8 in the style sheet
_BAD_LISTED = 24


def chip_maps(blocks: EraseBlocks, erase_size: int) -> str:
    grid = fit_grid(blocks)
    return f'<div class="pair">{_wear(blocks, grid)}{_contents(blocks, grid, erase_size)}</div>'


def _wear(blocks: EraseBlocks, grid: Grid) -> str:
    counts = {cell.most_erases for cell in _cells(grid)}
    low, high = min(counts - {0}, default=1), max(counts | {1})
    step = -(-(high - low + 1) // _SHADES)
    starts = range(low, high + 1, step)

    def shade(erases: int) -> str:
        return f"h{1 + (erases - low) // step * (_SHADES - 1) // max(1, len(starts) - 1)}" if erases else "h0"

    def paint(cell: Cell) -> tuple[str, str, str]:
        return shade(cell.most_erases), "", "up to " * (cell.good > 1) + counted(cell.most_erases, "erase")

    keys = [("h0", "0")] * (0 in counts)
    keys += [(shade(start), _span(start, min(high, start + step - 1))) for start in starts if any(counts)]
    lead = "Erases of each erase block."
    if grid.group > 1:
        lead = f"Erases of the most worn of each {grid.group:,} erase blocks."
    return section("Wear", lead, _draw(grid, paint) + legend(keys + _bad_keys(grid)) + _bad_list(blocks))


def _contents(blocks: EraseBlocks, grid: Grid, erase_size: int) -> str:
    def amounts(live: int, dead: int, good: int) -> dict[str, str]:
        sizes = {"live": live, "dead": dead, "free": good * erase_size - live - dead}
        return {kind: f"{format_size(size)} {kind}" for kind, size in sizes.items()}

    def paint(cell: Cell) -> tuple[str, str, str]:
        live, used = (
            -(-100 * size // (cell.good * erase_size)) for size in (cell.live, cell.live + cell.dead)
        )
        words = ", ".join(amounts(cell.live, cell.dead, cell.good).values())
        return ("fill", f' style="--l:{live}%;--u:{used}%"', words) if used else ("free", "", words)

    totals = amounts(int(blocks.live.sum()), int(blocks.dead.sum()), int((~blocks.bad).sum()))
    spent = int(((blocks.live == 0) & (blocks.dead > 0)).sum())
    meaning = note(
        "Live bytes are nodes in use. Dead bytes are old nodes, padding, parity and the root pointer's"
        f" records; they fill {counted(spent, 'erase block')} with no live node. Free bytes are erased pages."
    )
    lead = f"Bytes in each {f'{grid.group:,} erase blocks' if grid.group > 1 else 'erase block'}."
    return section("Space", lead, _draw(grid, paint) + legend([*totals.items(), *_bad_keys(grid)]) + meaning)


def _draw(grid: Grid, paint: Callable[[Cell], tuple[str, str, str]]) -> str:
    """`paint` gives a cell's class, further attributes and words, if it has a good erase block."""
    lines = []
    for at, row in enumerate(grid.rows):
        if isinstance(row, Cell):
            lines.append(f'<p class="fold">{_place(row)}: never used{_bad_words(row)}</p>')
            continue
        labelled = not at % 4 or isinstance(grid.rows[at - 1], Cell)
        line = f"<b>{row[0].first:,}</b>" if labelled else "<b></b>"
        for cell in row:
            kind, more, words = paint(cell) if cell.good else ("bad", "", "bad")
            if cell.good and cell.bad:
                kind, words = f"{kind} some-bad", words + _bad_words(cell)
            line += f'<i class="{kind}"{more} title="{_place(cell)}: {words}"></i>'
        lines.append(line)
    return '<div class="map">' + "\n".join(lines) + "</div>"


def _cells(grid: Grid) -> Iterator[Cell]:
    return (cell for row in grid.rows if isinstance(row, list) for cell in row)


def _bad_keys(grid: Grid) -> list[tuple[str, str]]:
    whole = {not cell.good for cell in _cells(grid) if cell.bad}
    return [("bad", "bad")] * (True in whole) + [("free some-bad", "some are bad")] * (False in whole)


def _bad_list(blocks: EraseBlocks) -> str:
    bad = np.flatnonzero(blocks.bad)
    if not len(bad):
        return note("No erase block is bad.")
    rest = f" and {len(bad) - _BAD_LISTED:,} more" * (len(bad) > _BAD_LISTED)
    return note(f"{counted(len(bad), 'bad erase block')}: {', '.join(map(str, bad[:_BAD_LISTED]))}{rest}.")


def _bad_words(cell: Cell) -> str:
    return f", {cell.bad:,} bad" * bool(cell.bad)


def _place(cell: Cell) -> str:
    return f"Erase block{'s' * (cell.blocks > 1)} {_span(cell.first, cell.first + cell.blocks - 1)}"


def _span(first: int, last: int) -> str:
    return f"{first:,}" if first == last else f"{first:,}\N{EN DASH}{last:,}"
