"""Runs the checks, and the repairs in rounds until nothing is left to find."""

from contextlib import suppress
from dataclasses import dataclass, field

from flashsim import Nand
from fsd.check.accounts import check_accounts
from fsd.check.findings import Finding
from fsd.check.inodes import InodeCheck
from fsd.check.links import LinkCheck
from fsd.errors import Damage
from fsd.files.content import load_models
from fsd.files.filesystem import Filesystem
from fsd.files.writeback import Change, Claim
from fsd.store.records import ITEM_BITS

from ..base import arguments
from ..base.progress import Progress, silent
from ..base.text import inert
from ..opening.damaged import rebuilt
from ..opening.image import READ_ONLY, StrPath, explained, open_nand

_ROUNDS = 12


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
    lost: list[Problem] = field(default_factory=list)  # blocks that are marked as lost: no fault of structure
    inodes: int = 0
    blocks: int = 0

    @property
    def clean(self) -> bool:
        return not self.remaining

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


def check_chip(chip: Nand, *, repair: bool = False, progress: Progress = silent) -> CheckResult:
    result = _examine(chip, progress)
    if not (repair and result.problems):
        return result
    failures = []
    try:
        _repair(chip, progress)
    except OSError as error:
        failures.append(Problem(f"the repair stopped: {error.strerror}"))
    after = _examine(chip, progress)
    after.problems, after.remaining = result.problems, after.remaining + failures
    return after


def _examine(chip: Nand, progress: Progress) -> CheckResult:
    result = CheckResult()
    problems = result.remaining = result.problems
    fs = None
    try:
        fs = Filesystem.open(chip, READ_ONLY)
        problems += map(Problem, check_accounts(fs.store.engine))
    except Damage as damage:
        problems.append(Problem(str(damage.strerror)))
    healed = fs.store.engine.pages.healed if fs else set()
    try:
        fs = rebuilt(chip, progress)[1] if problems or fs is None else fs
        problems += _check_models(fs)
        inodes = InodeCheck(fs, lambda done: progress("checking", done))
        links = LinkCheck(fs, inodes)
    except Damage as damage:
        problems.append(Problem(f"the files cannot be checked: {damage.strerror}"))
        return result

    def named(finding: Finding) -> Problem:
        return Problem(finding.text, tuple(map(inert, links.paths(finding.number))))

    problems += [
        Problem(f"erase block {block} has a damaged page, which parity makes up for") for block in healed
    ]
    problems += map(named, links.findings + inodes.findings)
    result.lost = list(map(named, inodes.known_losses))
    result.inodes, result.blocks = len(inodes.inodes), inodes.blocks
    return result


def _check_models(fs: Filesystem) -> list[Problem]:
    problems = []
    for slot, model in enumerate(fs.identity.models, 1):
        try:
            load_models(fs.chooser, [slot])
        except Damage as damage:
            problems.append(Problem(f"model {slot}, of the coder {model.coder_name}: {damage.strerror}"))
    return problems


def _repair(chip: Nand, progress: Progress) -> None:
    rebuild, fs = rebuilt(chip, progress, writable=True)
    for attempt in range(_ROUNDS):
        inodes = InodeCheck(fs, lambda done: progress("repairing", done), decode=not attempt)
        links = LinkCheck(fs, inodes)
        findings = links.findings + inodes.findings
        if not attempt:
            for finding in findings:
                for item in finding.lose:
                    rebuild.lose(finding.number << ITEM_BITS | item)
            rebuild.write()
        # Inodes are restored first, since other repairs edit them.
        for finding in sorted(findings, key=lambda finding: finding.number not in inodes.headless):
            if finding.fix:
                with suppress(Damage):  # it depends on another repair, so the next round gets it
                    change = Change(fs.writeback)
                    finding.fix(change)
                    fs.writeback.submit(change, Claim.ALWAYS)
        fs.writeback.drain()
        if not findings:
            break
    fs.close()
