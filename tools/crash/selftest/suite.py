"""The test of the filesystem itself.

A crash state is named by its workload and its cuts: `full3+212.4-torn+0.2-clean` is cut once in the
workload, and again in the recovery from that. To check a state is to recover and write on, which is
recorded like any workload, and so can be cut in turn.
"""

import math
import random
import re
import signal
import threading
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import count
from typing import NamedTuple

from flashsim import Chip, Faults
from fsd.files.filesystem import Filesystem
from fsd.files.records import ROOT
from fsd.settings import Settings

from ...base.errors import Error
from ..result import Failure, Outcome
from ..trace import Cut, Log, Step, Trace, fingerprint
from ..workers import Task
from .driver import Broken
from .flashing import flasher
from .history import Area, History, require_clean, require_whole_or_refused
from .oracle import MODES
from .workloads import KINDS, Workload, for_flashing, short_sequences, writing_on

_PER_SHORT = 8  # states of one workload in a sample
# For each long kind: its share of a sample, and the states of one workload.
_LONG = {
    "random": (6, 250),
    "full": (6, 250),
    "commits": (3, 250),
    "boots": (3, 250),
    "flashed": (3, 100),
    "old": (2, 100),
    "flashing": (1, 60),
}
_LONG_IN_ALL = 4  # workloads of each long kind that are cut everywhere
_CHAIN_LENGTHS = 1, 2, 3, 9  # cuts in a row
# How often each length comes. After an unstable cut, the next recovery may read what the last could not.
_CHAIN_WEIGHTS = {"clean": (85, 12, 2, 1), "torn": (85, 12, 2, 1), "unstable": (50, 35, 13, 2)}


class _Run(NamedTuple):
    name: str
    history: History
    trace: Trace


class Builtin:
    def __init__(self, image: Chip | None, seed: int, timeout: float) -> None:
        self._image, self._seed, self._timeout = image, seed, timeout
        self._area = Area() if image is None else _set_aside(image)
        # An image is too large to fill for every run.
        self._long_kinds = ["random"] if image else list(_LONG)

    def plan(self, cuts: int | None) -> list[Task]:
        """Tasks that add up to exactly `cuts` states, or with None, every cut of a fixed set of workloads."""
        shorts = len(short_sequences())
        if cuts is None:
            names = [f"{kind}{number}" for kind in self._long_kinds for number in range(_LONG_IN_ALL)]
            long = [Task(partial(self._sample, name, None), 3000) for name in names]
            return long + [Task(partial(self._sample, f"short{n}", None), _PER_SHORT) for n in range(shorts)]
        short = min(cuts // (2 if self._image else 4), shorts * _PER_SHORT)
        quotas: dict[str, int] = {}
        units = _split(cuts - short, sum(_LONG[kind][0] for kind in self._long_kinds))
        for kind in self._long_kinds:
            share = sum(units.pop() for _ in range(_LONG[kind][0]))
            parts = _split(share, max(-(-share // _LONG[kind][1]), min(_LONG_IN_ALL, share // 25)))
            quotas |= {f"{kind}{number}": quota for number, quota in enumerate(parts)}
        # Few cuts in each, so that a sample reaches as many sequences as it can.
        parts = _split(short, min(shorts, -(-short // 3)))
        numbers = self._rng("short").sample(range(shorts), len(parts))
        quotas |= {f"short{number}": quota for number, quota in zip(numbers, parts, strict=True)}
        return [Task(partial(self._sample, name, quota), quota) for name, quota in quotas.items()]

    def only(self, name: str) -> Task:
        def work() -> Iterator[Outcome]:
            if name.startswith("flashing"):
                yield from self._cut_flashing(name.partition("+")[0], 1, parse_name(name)[2][:1])
                return
            try:
                workload, run, cut = self._reach(name)
            except _Failed as failed:
                yield _outcome(name, "idle", "clean", failed.failure)
            else:
                yield self._check(workload, run, cut, self._crash(run, cut))[0]

        return Task(work, 1)

    def chip(self, name: str) -> Chip | None:
        """As the last of the cuts left it."""
        if name.startswith("flashing") or not parse_name(name)[2]:
            return None
        _, run, cut = self._reach(name)
        return self._crash(run, cut)

    def _sample(self, name: str, quota: int | None) -> Iterator[Outcome]:
        if name.startswith("flashing"):
            yield from self._cut_flashing(name, quota)
            return
        try:
            workload, first = self._record(name)
        except _Failed as failed:
            yield _outcome(name, "idle", "clean", failed.failure)
            return
        rng = self._rng(f"{name}/sample")
        # The clean cut before a workload's own part is the end of a shorter workload.
        own = first.trace.cuts(workload.first_call)[bool(workload.first_call) :]
        cuts = first.trace.shuffled(own or [first.trace.end], rng)
        seen = set()
        for cut, length in _chains(cuts, quota, rng):
            run = first
            for _ in range(length):
                chip = self._crash(run, cut)
                outcome, after = self._check(workload, run, cut, chip)
                # Two cuts can leave the same bits. Both are checked, but they count as one state.
                if (bits := fingerprint(chip)) not in seen or outcome.failure:
                    seen.add(bits)
                    yield outcome
                    quota = quota and quota - 1
                if quota == 0:
                    return
                if not after:
                    break
                run, choices = after, after.trace.cuts()[1:] or [after.trace.end]
                recovering = [cut for cut in choices if not cut.call] if rng.random() < 0.75 else []
                cut = rng.choice(recovering or choices)

    def _cut_flashing(self, name: str, quota: int | None, only: Sequence[Cut] = ()) -> Iterator[Outcome]:
        """Cuts in the flasher itself, from its first program on."""
        rng = self._rng(name)
        file, tree, chip = for_flashing(parse_name(name)[1], rng)
        operations = list(flasher(chip, file, pads=rng.random() < 0.5))
        trace = Trace(chip, Log(["flash"], [Step(operation, 0, "idle", False) for operation in operations]))
        header = next(step for step, operation in enumerate(operations) if operation.kind == "program")
        cuts = [cut for cut in trace.cuts() if cut.step > header or cut == trace.end]
        chosen = only or (cuts if quota is None else rng.sample(cuts, min(quota, len(cuts))))
        for cut in sorted(chosen):
            failure = None
            try:
                require_whole_or_refused(trace.crash(cut, name), tree, must_be_whole=cut == trace.end)
            except Exception as error:
                where = trace.describe(cut)
                failure = Failure(
                    f"{name}+{cut}", where, trace.around(cut), *_explain(error, "after flashing")
                )
            yield _outcome(name, "idle", cut.tear, failure)
        if quota and quota > len(chosen):  # a small file has few cuts, so the rest are another's
            yield from self._cut_flashing(f"flashing{parse_name(name)[1] + 10**6}", quota - len(chosen))

    def _record(self, name: str) -> tuple[Workload, _Run]:
        kind, number, _ = parse_name(name)
        workload = KINDS[kind](number, self._rng(name))
        if self._image:
            workload = replace(
                workload, chip=self._image, faults=Faults(), may_fill=True, settings=Settings()
            )
        history = History(workload.chip, workload, self._area, [workload.start], self._time(name))
        try:
            with _deadline(self._timeout):
                trace = history.run(workload.script)
        except (Exception, _Hang) as error:
            trace = Trace(workload.chip, history.log)
            calls = trace.around(Cut(len(trace.calls) - 1, 0, "clean"))
            raise _Failed(Failure(name, "none", calls, *_explain(error, "with no cut"))) from None
        return workload, _Run(name, history, trace)

    def _reach(self, name: str) -> tuple[Workload, _Run, Cut]:
        """Go through all cuts of a state but the last."""
        cuts = parse_name(name)[2]
        workload, run = self._record(name.partition("+")[0])
        for cut in cuts[:-1]:
            outcome, after = self._check(workload, run, cut, self._crash(run, cut))
            if outcome.failure:
                raise _Failed(outcome.failure)
            run = after or run
        return workload, run, cuts[-1] if cuts else run.trace.end

    def _check(self, workload: Workload, run: _Run, cut: Cut, chip: Chip) -> tuple[Outcome, _Run | None]:
        name = f"{run.name}+{cut}"
        history = History(chip, workload, self._area, run.history.allowed(cut), self._time(name))
        after = failure = None
        try:
            with _deadline(self._timeout):
                when = "before recovery"
                require_clean(chip, decode=False)
                when = ""
                trace = history.run(writing_on(self._rng(name)))
                history.verify()
            after = _Run(name, history, trace)
        except (Exception, _Hang) as error:
            later = history.log.calls[1:]
            when = when or (f"after recovery and {', '.join(later[-4:])}" if later else "at the next mount")
            failure = Failure(name, run.trace.describe(cut), run.trace.around(cut), *_explain(error, when))
        return _outcome(name, run.trace.phase(cut), cut.tear, failure), after

    def _crash(self, run: _Run, cut: Cut) -> Chip:
        return run.trace.crash(cut, f"{self._seed}/{run.name}")

    def _rng(self, purpose: str) -> random.Random:
        return random.Random(f"{self._seed}/{purpose}")

    def _time(self, name: str) -> int:
        return self._rng(f"{name}/time").getrandbits(60)


class _Failed(Exception):
    def __init__(self, failure: Failure) -> None:
        self.failure = failure


class _Hang(BaseException):
    """Not an Exception, so that no handler in the filesystem can swallow it."""


@contextmanager
def _deadline(seconds: float) -> Iterator[None]:
    def expire(number: int, frame: object) -> None:
        raise _Hang(f"no end after {seconds:g} seconds of CPU time")

    if threading.current_thread() is not threading.main_thread():  # only there can a handler be set
        yield
        return
    before = signal.signal(signal.SIGVTALRM, expire)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)


def _explain(error: BaseException, when: str) -> tuple[str, str]:
    if isinstance(error, Broken):
        return f"{when}, {error}", ""
    return f"{when}, {type(error).__name__}: {error}", "".join(traceback.format_exception(error))


def _outcome(name: str, phase: str, tear: str, failure: Failure | None) -> Outcome:
    return Outcome(parse_name(name.partition("+")[0])[0], phase, tear, failure)


def parse_name(name: str) -> tuple[str, int, list[Cut]]:
    workload, *cuts = name.split("+")
    match = re.fullmatch(rf"({'|'.join(['short', *_LONG])})(0|[1-9]\d{{0,8}})", workload)
    if not match or (match[1] == "short" and int(match[2]) >= len(short_sequences())):
        raise ValueError(f"{name!r} is no cut of a built-in workload; copy its name from a failure's report")
    return match[1], int(match[2]), list(map(Cut.parse, cuts))


def _split(total: int, parts: int) -> list[int]:
    return [(total + part) // parts for part in range(parts)]


def _chains(cuts: list[Cut], quota: int | None, rng: random.Random) -> Iterator[tuple[Cut, int]]:
    """First cuts, each with the number of cuts in its chain: enough for the quota, and then spare ones."""
    planned: list[tuple[Cut, int]] = []
    left = math.inf if quota is None else quota
    for cut in cuts:
        if left > 0:
            (length,) = rng.choices(_CHAIN_LENGTHS, _CHAIN_WEIGHTS[cut.tear])
            planned.append((cut, int(min(length, left))))
            left -= length
    yield from sorted(planned)
    for turn in range(len(planned), len(cuts) + 10 * quota) if quota else ():
        yield cuts[turn % len(cuts)], 1 + min(2 * (turn // len(cuts)), 4)


def _set_aside(image: Chip) -> Area:
    """Give the workloads a directory of their own in a copy of the user's image."""
    try:
        require_clean(image)
        fs = Filesystem.open(image)
        names = (b"crashtest%d" % number for number in count())
        name = next(name for name in names if not fs.names.lookup(ROOT, name))
        top = fs.names.create(ROOT, name, MODES["mkdir"]).number
        for attribute in fs.xattrs(top):  # an inherited access list would change the modes of new files
            fs.set_xattr(top, attribute, None)
        fs.update(top, mode=0o755)
        fs.close()
        return Area(top, require_clean(image))
    except Broken:
        raise Error("the image is damaged before any cut; run 'tncfs fsck --repair' on it") from None
    except OSError as error:
        raise Error(f"cannot make a directory for the workloads in the image: {error.strerror}") from None
