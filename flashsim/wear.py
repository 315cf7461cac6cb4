"""Totals over a chip's life, from the simulator's own books."""

from dataclasses import dataclass

from .cells import MARKED_BAD
from .chip import Chip


@dataclass(frozen=True)
class Wear:
    pages_programmed: int
    blocks_erased: int
    pages_in_use: int  # programmed and not erased since
    bad_blocks: int
    min_erases: int  # these three are over good blocks
    mean_erases: float
    max_erases: int


def measure_wear(chip: Chip) -> Wear:
    touched = chip.touched_blocks().values()
    counts = [block.erases for block in touched if not block.flags & MARKED_BAD]
    bad = len(touched) - len(counts)
    good = chip.geometry.blocks - bad
    return Wear(
        pages_programmed=sum(block.programs for block in touched),
        blocks_erased=sum(block.erases for block in touched),
        pages_in_use=sum(block.next_page for block in touched),
        bad_blocks=bad,
        min_erases=min(counts, default=0) if len(counts) == good else 0,
        mean_erases=sum(counts) / max(good, 1),
        max_erases=max(counts, default=0),
    )
