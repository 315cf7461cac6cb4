"""Runs the checks. If they find anything, the volume is repaired in RAM, in rounds until nothing is left."""

from collections.abc import Callable, Container
from contextlib import suppress
from dataclasses import dataclass, field

from flashsim.nand import Nand

from ...errors import Damage
from ...files.filesystem import Filesystem, Options
from ...files.writeback import Change, Claim
from ...store.records import ITEM_BITS
from ...store.repair.rebuild import Rebuild
from ...store.repair.staged import StagedStore
from ...store.store import Store
from . import notes, superblock
from .accounts import check_accounts, check_own_leaves
from .doubts import caveats, doubts
from .findings import Finding, Fix, Remark
from .inodes import InodeCheck
from .links import LinkCheck
from .stale import StaleCheck

# One fix can uncover the next: an inode, then its names, then a place in lost+found, then the counts. A few
# rounds do for that. The bound is for a crafted volume, on which fixes might undo each other for ever.
# fsck checks again after a repair, and reports whatever is left.
_MOST_ROUNDS = 12

Progress = Callable[[str, float], None]


@dataclass
class Report:
    """The result of a check. With no `problems`, the volume is sound."""

    problems: list[Remark] = field(default_factory=list)
    lost: list[Remark] = field(
        default_factory=list
    )  # What is known to be lost, which is no fault of structure.
    inodes: int = 0
    blocks: int = 0
    salvage: "Salvage | None" = None  # If there is anything for a repair to do.
    needs_tidying: bool = False  # The volume is sound, but there is something for `tidy` to do.


class Salvage:
    """A volume as a repair leaves it, readable through `fs`. Nothing is on flash until `write`."""

    def __init__(self, nand: Nand, progress: Progress, decode: Container[int] | None = None) -> None:
        """The blocks of the files in `decode` are decoded, or with None, those of all."""
        self._rebuild = Rebuild(nand, lambda done: progress("scanning", done))
        self._store = StagedStore(self._rebuild)
        self._progress = progress
        self._decode = decode
        self.report = Report(salvage=self)
        # Once the repair is written, no check can find these again. So they are left on the volume as notes.
        self._notes = list(caveats(self._rebuild))

        self.report.problems += superblock.restore_copies(self._store)
        self._notes += superblock.make_readable(self._store)
        self.report.problems += self._notes
        self.fs = Filesystem(self._store, Options())
        self.report.problems += superblock.give_up_lost_models(self.fs, self._store)
        if self._rebuild.selection.guessed:
            self._remove_stale_leaves()
        for count in range(_MOST_ROUNDS):
            if not self._round(is_first=count == 0):
                break

    def write(self) -> None:
        """In one commit. The notes go with it, so that no cut can keep them from the user."""
        self._store.apply(*notes.replacement(self._store, notes.read(self._store) + self._notes))
        self._store.close()

    def _remove_stale_leaves(self) -> None:
        found = InodeCheck(self.fs, lambda done: None, decode=())
        for fix in StaleCheck(self.fs, self._rebuild, found).fixes():
            self._apply(fix)
        self.fs.writeback.drain()

    def _round(self, is_first: bool) -> bool:
        """Check the files, and fix what is found. False if there was nothing."""
        inodes = InodeCheck(self.fs, lambda done: self._progress("checking", done), self._decode)
        # A file's extent is known only once its inode is back, so the next round decodes those files again.
        self._decode = inodes.reconstructed
        links = LinkCheck(self.fs, inodes)
        findings = links.findings + inodes.findings
        if is_first:
            findings = self._with_doubts(findings, inodes, links)
            self.report.lost = _known_losses(self.fs, inodes, links)
            self.report.inodes = len(inodes.inodes)
            self.report.blocks = inodes.blocks
        for finding in findings:
            # Later rounds mostly correct counts that earlier fixes have upset, which the user need not hear
            # of.
            if is_first or finding.is_loss:
                self._tell(finding, links)
            self._store.lose([finding.number << ITEM_BITS | item for item in finding.lose])
        # Inodes are restored first, since other fixes edit them.
        for finding in sorted(findings, key=lambda finding: finding.number not in inodes.reconstructed):
            if finding.fix:
                self._apply(finding.fix)
        self.fs.writeback.drain()
        return bool(findings)

    def _with_doubts(self, findings: list[Finding], inodes: InodeCheck, links: LinkCheck) -> list[Finding]:
        """A file that goes to lost+found is kept as it is, so its lesser faults wait for the next round."""
        doubted = list(doubts(self.fs, self._rebuild, inodes, links))
        moved = {finding.number for finding in doubted if finding.fix}
        return doubted + [finding for finding in findings if finding.is_loss or finding.number not in moved]

    def _tell(self, finding: Finding, links: LinkCheck) -> None:
        remark = _named(finding, links)
        self.report.problems.append(remark)
        only_loses_blocks = finding.lose and not finding.fix  # Every later check sees those for itself.
        if finding.is_loss and not only_loses_blocks:
            self._notes.append(remark)

    def _apply(self, fix: Fix) -> None:
        with suppress(Damage):  # It depends on another fix, so the next round gets it.
            change = Change(self.fs.writeback)
            fix(change)
            self.fs.writeback.submit(change, Claim.ALWAYS)


def examine(nand: Nand, progress: Progress, decode: Container[int] | None = None) -> Report:
    """This writes nothing. `decode` is as for a Salvage."""
    problems: list[Remark] = []
    try:
        fs = Filesystem.open(nand, Options(writable=False))
        problems += map(Remark, check_accounts(fs.store.engine))
        if not problems:
            problems += map(Remark, check_own_leaves(fs.store))
            has_whole_superblock = superblock.is_whole(fs)
            inodes = InodeCheck(fs, lambda done: progress("checking", done), decode)
            links = LinkCheck(fs, inodes)
            for block in sorted(fs.store.engine.pages.healed):
                problems.append(Remark(f"erase block {block} has a damaged page, which parity makes up for"))
            if has_whole_superblock and not (problems or inodes.findings or links.findings):
                return _report_sound(fs, inodes, links)
            decode = {finding.number for finding in inodes.findings}  # The others have just been decoded.
    except Damage as damage:
        problems.append(Remark(str(damage.strerror)))
    return _report_damaged(nand, progress, decode, problems)


def _report_sound(fs: Filesystem, inodes: InodeCheck, links: LinkCheck) -> Report:
    report = Report(lost=_known_losses(fs, inodes, links), inodes=len(inodes.inodes), blocks=inodes.blocks)
    report.needs_tidying = (
        bool(notes.read(fs.store)) or fs.store.engine.root.may_read_otherwise() or inodes.has_unused_blocks
    )
    return report


def _report_damaged(
    nand: Nand, progress: Progress, decode: Container[int] | None, problems: list[Remark]
) -> Report:
    try:
        report = Salvage(nand, progress, decode).report
    except Damage as damage:
        return Report([*problems, Remark(f"the files cannot be checked: {damage.strerror}")])
    report.problems = problems + report.problems
    if not report.problems:  # The first reading found a fault, and the second did not.
        report.problems = [Remark("a page reads well only at times")]
    return report


def known_losses(nand: Nand, *, has_lost_leaves: bool) -> list[Remark]:
    """What earlier repairs have given up or doubted. It is quick without lost leaves and their notes."""
    store = Store.open(nand, writable=False)
    if not (notes.read(store) or has_lost_leaves):
        return []
    return examine(nand, lambda step, done: None, decode=()).lost


def tidy(nand: Nand) -> None:
    """Tidy a sound volume: remove the notes, free unused shared blocks, and write the root pointer anew."""
    fs = Filesystem.open(nand)
    fs.store.apply(*notes.replacement(fs.store, []))
    fs.content.sharing.free_all_unused()
    fs.close()


def _known_losses(fs: Filesystem, inodes: InodeCheck, links: LinkCheck) -> list[Remark]:
    earlier = [note._replace(message=notes.EARLIER + note.message) for note in notes.read(fs.store)]
    blocks = [_named(loss, links) for loss in inodes.known_losses]
    return [*superblock.lost_models(fs), *blocks, *earlier]


def _named(finding: Finding, links: LinkCheck) -> Remark:
    numbers = finding.readers or (finding.number,)
    paths = finding.paths or tuple(path for number in numbers for path in links.paths(number))
    return Remark(finding.text, paths)
