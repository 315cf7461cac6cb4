"""fsck's result, as users and scripts get it."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from flashsim import Nand
from fsd.admin.check import EARLIER, Remark, examine, settle
from fsd.errors import Damage

from ..base import arguments
from ..base.progress import Progress, silent
from ..base.text import inert
from ..opening.image import StrPath, explained, open_nand


@dataclass(frozen=True)
class Problem:
    message: str
    paths: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{', '.join(self.paths)}: {self.message}" if self.paths else self.message


@dataclass
class CheckResult:
    problems: list[Problem] = field(default_factory=list)  # as found, before any repair
    remaining: list[Problem] = field(default_factory=list)
    lost: list[Problem] = field(default_factory=list)  # what is known to be lost: no fault of structure
    inodes: int = 0
    blocks: int = 0

    @property
    def clean(self) -> bool:
        return not self.remaining

    def __bool__(self) -> bool:
        """So that `assert fsck(image)` can fail."""
        return self.clean

    @property
    def exit_code(self) -> int:
        """As fsck(8) has them."""
        return 4 if self.remaining else 1 if self.problems else 0


def fsck(image: StrPath, *, repair: bool = False, progress: Progress = silent) -> CheckResult:
    """Check an image. Without `repair`, no byte of it changes."""
    image, repair = arguments.path("image", image), arguments.flag("repair", repair)
    progress = arguments.function("progress", progress)
    with open_nand(image, writable=repair) as chip, explained(image):
        return check_chip(chip, repair=repair, progress=progress)


def check_chip(
    chip: Nand, *, repair: bool = False, progress: Progress = silent, tries: int = 20
) -> CheckResult:
    found = examine(chip, progress)
    problems, failures = as_problems(found.problems), []
    if not (repair and (found.salvage or found.is_unsettled)):
        return CheckResult(problems, problems, as_problems(found.lost), found.inodes, found.blocks)
    try:
        if found.salvage:
            found.salvage.write()
        else:
            settle(chip)
    except OSError as error:
        if (
            isinstance(error, Damage) and not found.salvage and tries > 1
        ):  # now it reads as before that repair
            return check_chip(chip, repair=True, progress=progress, tries=tries - 1)
        failures.append(Problem(f"the repair stopped: {error.strerror}"))
    after = examine(chip, progress) if found.salvage else found
    # The notes that this repair has left repeat its problems.
    lost = [remark for remark in after.lost if remark in found.lost or not remark.message.startswith(EARLIER)]
    remaining = as_problems(after.problems) + failures
    return CheckResult(problems, remaining, as_problems(lost), after.inodes, after.blocks)


def as_problems(remarks: Iterable[Remark]) -> list[Problem]:
    return [Problem(remark.message, tuple(map(inert, remark.paths))) for remark in remarks]
