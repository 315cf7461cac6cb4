"""What a crash test found."""

from dataclasses import dataclass, field
from typing import NamedTuple

from ..base.text import inert

_IN_FULL = 3  # failures
_BY_NAME = 20
_OUTPUT_LINES = 20


@dataclass
class Failure:
    cut: str  # its name, as --only takes it
    where: str  # the flash operation that was cut
    operations: list[str]  # the file operations around it
    reason: str
    output: str = ""  # of the check
    reproduce: str = ""
    image: str | None = None  # if it was kept

    def __str__(self) -> str:
        output = self.output.splitlines()
        shown = ["..."] * (len(output) > _OUTPUT_LINES) + output[-_OUTPUT_LINES:]
        lines = [f"FAILED at cut {self.cut}: {self.reason}", f"  power cut: {self.where}"]
        lines += ["  file operations:", *(f"    {line}" for line in self.operations)]
        lines += ["  output:"] * bool(shown) + [f"    {line.expandtabs()}" for line in shown]
        lines += [f"  image: {self.image}"] * bool(self.image)
        # The command is the user's own text, and must stay exact.
        return "\n".join([*map(inert, lines), f"  reproduce: {self.reproduce}"])


class Outcome(NamedTuple):
    """Of one crash state."""

    workload: str
    phase: str
    tear: str
    failure: Failure | None


@dataclass
class CrashResult:
    cuts: int = 0  # crash states that were tried
    failures: list[Failure] = field(default_factory=list)
    phases: dict[str, int] = field(default_factory=dict)  # these three count cuts
    tears: dict[str, int] = field(default_factory=dict)
    workloads: dict[str, int] = field(default_factory=dict)
    seed: int = 0
    seconds: float = 0.0

    def __str__(self) -> str:
        parts = [f"{failure}\n" for failure in self.failures[:_IN_FULL]]
        if rest := [failure.cut for failure in self.failures[_IN_FULL:]]:
            more = f" and {len(rest) - _BY_NAME:,} more" * (len(rest) > _BY_NAME)
            parts.append(f"Also failed: {' '.join(rest[:_BY_NAME])}{more}\n")
        for title, counts in (("workloads", self.workloads), ("phases", self.phases), ("tears", self.tears)):
            if shown := [f"{name} {count:,}" for name, count in counts.items() if count]:
                parts.append(f"{title + ':':11}{', '.join(shown)}")
        verdict = f"{len(self.failures):,} failed" if self.failures else "none failed"
        rate = f" ({self.cuts / self.seconds:,.0f} a second)" if self.cuts > self.seconds > 0 else ""
        states = "crash state" if self.cuts == 1 else "crash states"
        return "\n".join([*parts, f"{self.cuts:,} {states} in {self.seconds:,.1f} s{rate}, {verdict}"])
