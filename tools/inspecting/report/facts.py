"""All that a report shows, read from a chip."""

from dataclasses import dataclass
from typing import Any

from flashsim import Chip
from fsd.admin.check import Salvage
from fsd.admin.inspection import Level, state
from fsd.errors import Damage
from fsd.files.filesystem import Filesystem

from ...base.progress import Progress
from ...opening.image import READ_ONLY
from ..figures import survey_now
from .layout import EraseBlocks, read_layout
from .ranking import LargeFile, Ranking


@dataclass(frozen=True)
class Facts:
    info: dict[str, Any]  # as `tncfs info --json` gives it
    blocks: EraseBlocks
    levels: list[Level]
    largest: list[LargeFile]
    damaged_nodes: int
    healed_blocks: int  # erase blocks with a page that parity stood in for
    rebuilt_because: str | None


def gather(chip: Chip, progress: Progress) -> Facts:
    try:
        return _gather(chip, Filesystem.open(chip, READ_ONLY), progress, None)
    except Damage as damage:
        return _gather(chip, Salvage(chip, progress, ()).fs, progress, damage.strerror)


def _gather(chip: Chip, fs: Filesystem, progress: Progress, rebuilt_because: str | None) -> Facts:
    blocks, levels = read_layout(chip, fs)
    ranking = Ranking(fs)
    info = survey_now(chip, fs, ranking.add, progress)
    largest = ranking.finish(progress)
    damaged = info["files"]["damaged_nodes"] + ranking.damaged_nodes
    return Facts(info, blocks, levels, largest, damaged, state(fs.store).healed_blocks, rebuilt_because)
