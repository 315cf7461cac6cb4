"""What a crash test found."""

from dataclasses import dataclass, field
from typing import NamedTuple

from ..base.text import inert

_IN_FULL = 3  # failures
_BY_NAME = 20
_OUTPUT_LINES = 20
_INCOMPLETE = "not complete; a higher --cuts tries more"
_ALONE = "this pass holds for tncfs alone; for your device add --like ubifs, jffs2, ext4 or posix"


@dataclass
class Failure:
    cut: str  # its name, as --only takes it
    where: str  # the power cut
    operations: list[str]  # the file operations around it
    reason: str
    output: str = ""  # of the check
    reproduce: str = ""
    image: str | None = None  # if it was kept
    lost: list[str] = field(default_factory=list)  # what the state lacks of the operations before the cut
    differences: list[str] = field(default_factory=list)  # of its files from those that the program had
    mend: str = ""  # the same for failures with one cause; empty if that was not found
    states: int = 1  # that failed, and that this one stands for

    def __str__(self) -> str:
        output = self.output.splitlines()
        shown = ["..."] * (len(output) > _OUTPUT_LINES) + output[-_OUTPUT_LINES:]
        lines = [f"FAILED at cut {self.cut}: {self.reason}", f"  power cut: {self.where}"]
        lines += ["  file operations:", *(f"    {line}" for line in self.operations)]
        for title, part in (("lost", self.lost), ("files", self.differences), ("output", shown)):
            lines += [f"  {title}:"] * bool(part) + [f"    {line.expandtabs()}" for line in part]
        lines += [f"  mend: {self.mend}"] * bool(self.mend)
        if self.states > 1:
            lines.append(f"  {'same cause' if self.mend else 'cause not sought'}: {self.states:,} states")
        lines += [f"  image: {self.image}"] * bool(self.image)
        # The command is the user's own text, and must stay exact.
        return "\n".join([*map(inert, lines), f"  reproduce: {self.reproduce}"])


class Outcome(NamedTuple):
    """Of one crash state."""

    workload: str
    phase: str  # these two are empty under a model
    tear: str
    failure: Failure | None
    complete: bool = True  # false inside a recovery whose states were not all tried


@dataclass
class CrashResult:
    cuts: int = 0  # crash states that were tried
    failures: list[Failure] = field(default_factory=list)
    phases: dict[str, int] = field(default_factory=dict)  # these three count cuts
    tears: dict[str, int] = field(default_factory=dict)
    workloads: dict[str, int] = field(default_factory=dict)
    seed: int = 0
    seconds: float = 0.0
    like: str | None = None  # the filesystem that a program was tested on
    failed: int = 0  # crash states; under a model, `failures` has one for each cause
    complete: bool | None = None  # whether a program's states were all tried
    notes: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        firsts: dict[str | int, int] = {}
        for at, failure in enumerate(self.failures):
            firsts.setdefault(failure.mend or at, at)
        in_full = list(firsts.values())[:_IN_FULL]
        parts = [f"{self.failures[at]}\n" for at in in_full]
        if mends := [mend for mend in list(firsts)[_IN_FULL:] if isinstance(mend, str)]:
            parts.append("".join(["More to mend:\n", *(f"  {inert(mend)}\n" for mend in mends[:_BY_NAME])]))
        if rest := [failure.cut for at, failure in enumerate(self.failures) if at not in in_full]:
            more = f" and {len(rest) - _BY_NAME:,} more" * (len(rest) > _BY_NAME)
            parts.append(f"Also failed: {' '.join(rest[:_BY_NAME])}{more}\n")
        return "\n".join([*parts, self.summary()])

    def summary(self) -> str:
        lines = []
        if self.like in (None, "tncfs"):
            for title, counts in (
                ("workloads", self.workloads),
                ("phases", self.phases),
                ("tears", self.tears),
            ):
                if shown := [f"{name} {count:,}" for name, count in counts.items() if count]:
                    lines.append(f"{title + ':':11}{', '.join(shown)}")
        else:
            lines.append(f"{'like:':11}{self.like}")
        if self.complete is not None:
            lines.append(f"{'search:':11}{'complete' if self.complete else _INCOMPLETE}")
        lines += [f"{'note:':11}{note}" for note in self.notes]
        if self.like == "tncfs" and not self.failures:
            lines.append(f"{'note:':11}{_ALONE}")
        failed = max(self.failed, len(self.failures))
        verdict = f"{failed:,} failed" if failed else "none failed"
        rate = f" ({self.cuts / self.seconds:,.0f} a second)" if self.cuts > self.seconds > 0 else ""
        states = "crash state" if self.cuts == 1 else "crash states"
        return "\n".join([*lines, f"{self.cuts:,} {states} in {self.seconds:,.1f} s{rate}, {verdict}"])
