"""The test of a user's program: run it once on a real mount, then check a mount of each crash state."""

import mmap
import os
import sys
import tempfile
import time
import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path

from flashsim import Chip

from ...base.errors import Error
from ..like.models import MODELS, Tncfs
from ..result import CrashResult, Failure, Outcome
from ..workers import Task
from .command import Command, execute, is_empty_answer, is_number
from .explain import explain, explain_alone
from .recording import Failed, prepare, record
from .sandbox import Daemon, Unmountable
from .states import ChipStates, ModelStates, States

_KEPT_OUTPUT = 8192  # bytes, from its end
_FEWEST_IN_RECOVERY = 20  # states, however many recoveries share the cuts
_DAEMON_LIFE = 1.0  # seconds; it never frees the volumes that it has served
_EXPLAINING = 60.0  # seconds, or as long as the search took


class Program:
    def __init__(
        self, check: Command, recover: Command | None, like: str, scratch: str, seed: int, timeout: float
    ) -> None:
        import_module("fsd.fuse.server")  # once, instead of in each daemon
        self._check, self._recover, self._like, self._model = check, recover, like, MODELS[like]
        self._scratch, self._seed, self._timeout = scratch, seed, timeout
        self._complete: bool | None = None
        self._numbers = mmap.mmap(-1, 2)  # whether the check has returned 0, and any other number
        self._started = time.monotonic()
        self._daemon: tuple[Daemon, States, float] | None = None  # each worker has its own

    def record(self, chip: Chip, setup: Command | None, run: Command) -> None:
        if setup is not None:
            chip = prepare(chip, setup, self._scratch)
        recording = record(chip, "run", run, self._scratch, self._model, {}, taps=self._model is Tncfs)
        if not recording.has_changes:
            raise Error("the run command changed no file in the mount, which is its working directory")
        self._states: States = (
            ChipStates(recording, self._seed)
            if self._model is Tncfs
            else ModelStates(recording, self._model, self._seed)
        )

    def plan(self, cuts: int | None) -> list[Task]:
        names, self._complete = self._states.plan(cuts)
        share = cuts and max(_FEWEST_IN_RECOVERY, cuts // len(names))
        return [Task(partial(self._try, name, share), 1) for name in names]

    def only(self, name: str) -> Task:
        def work() -> Iterator[Outcome]:
            outer, _, inner = name.rpartition("+")
            states = self._recovery(outer) if outer else self._states
            outcome = self._judge(states, inner, outer)
            if failure := outcome.failure:
                if isinstance(states, ModelStates):
                    failure = explain_alone(states, failure)
                else:
                    (failure,) = self._explain(states, [failure], outer)
                outcome = outcome._replace(failure=_within(outer, failure))
            yield outcome

        return Task(work, 1)

    def chip(self, name: str) -> Chip:
        outer, _, inner = name.rpartition("+")
        return (self._recovery(outer) if outer else self._states).chip(inner)

    def conclude(self, result: CrashResult) -> None:
        """Add what only this suite knows."""
        if self._numbers[0] and self._numbers[1]:
            raise Error(
                "the check returned 0 for some states and other numbers for others, and both would pass;"
                " return True or False, such as status == 0"
            )
        result.like, result.notes = self._like, list(self._states.recording.notes)
        result.notes += ["the check returned numbers, which pass; only False is a failure"] * self._numbers[1]
        if self._complete is None:
            result.complete = None
            return
        result.complete = self._complete and result.complete
        inner = [failure for failure in result.failures if "+" in failure.cut]
        outer = [failure for failure in result.failures if "+" not in failure.cut]
        outer = self._explain(self._states, outer, "")
        is_model = isinstance(self._states, ModelStates)
        result.failures = _by_cause(outer + inner) if is_model else outer + _by_cause(inner)

    def close(self) -> None:
        if self._daemon:
            self._daemon[0].close()
        self._daemon = None

    def _daemon_for(self, states: States, directory: str) -> Daemon:
        if not (self._daemon and self._daemon[1] is states and time.monotonic() < self._daemon[2]):
            self.close()
            self._daemon = Daemon(states.volume, directory), states, time.monotonic() + _DAEMON_LIFE
        return self._daemon[0]

    def _try(self, name: str, share: int | None) -> Iterator[Outcome]:
        yield (outcome := self._judge(self._states, name))
        if self._recover is None or outcome.failure:
            return
        try:
            states = self._recovery(name)
        except Failed as error:
            yield self._states.outcome(name, f"run a second time, {error}", "")
            return
        if states.recording.has_changes:
            names, complete = states.plan(share)
            outcomes = [self._judge(states, inner, name) for inner in names]
            failures = iter(self._explain(states, [one.failure for one in outcomes if one.failure], name))
            for one in outcomes:
                yield one._replace(failure=one.failure and _within(name, next(failures)), complete=complete)

    def _recovery(self, name: str) -> ModelStates:
        """The states that a second cut can leave, while the program recovers from this one."""
        assert self._recover is not None
        chip, env = self._states.chip(name), self._environment(self._states, name, "")
        with tempfile.TemporaryDirectory(dir=self._scratch) as scratch:
            recording = record(chip, "recover", self._recover, scratch, self._model, env, self._timeout)
        return ModelStates(recording, self._model, self._seed + zlib.crc32(name.encode()))

    def _explain(self, states: States, failures: list[Failure], outer: str) -> list[Failure]:
        seconds = _EXPLAINING if outer else max(_EXPLAINING, time.monotonic() - self._started)
        return explain(states, failures, lambda model, name: self._judge(model, name, outer).failure, seconds)

    def _environment(self, states: States, name: str, outer: str) -> dict[str, str]:
        printed = self._home() / "run-output"
        printed.write_bytes(self._states.printed(outer) if outer else states.printed(name))
        return {"TNCFS_CUT": f"{outer}+{name}" if outer else name, "TNCFS_RUN_OUTPUT": str(printed)}

    def _home(self) -> Path:
        home = Path(self._scratch, str(os.getpid()))
        (home / "mnt").mkdir(parents=True, exist_ok=True)
        return home

    def _judge(self, states: States, name: str, outer: str = "") -> Outcome:
        home, env = self._home(), self._environment(states, name, outer)
        directory, reason = str(home / "mnt"), None
        check = partial(self._call_check, self._check) if callable(self._check) else self._check
        with tempfile.TemporaryFile(dir=home) as output:
            try:
                with self._daemon_for(states, directory).mounted(name):
                    for role, command in (("recover command", self._recover), ("check", check)):
                        if command and (how := execute(command, directory, output, self._timeout, env)):
                            reason = f"the {role} {how}"
                            break
            except Unmountable as error:
                reason = str(error)
            output.seek(max(0, output.seek(0, os.SEEK_END) - _KEPT_OUTPUT))
            return states.outcome(name, reason, output.read(_KEPT_OUTPUT).decode(errors="replace"))

    def _call_check(self, check: Command, root: Path) -> object:
        assert callable(check)
        answer = check(root)
        if is_number(answer):
            self._numbers[bool(answer)] = 1
        elif answer is not False and is_empty_answer(answer):
            sys.exit(f"the check returned {answer!r}")
        return answer


def _by_cause(failures: list[Failure]) -> list[Failure]:
    causes: dict[str, Failure] = {}
    for failure in failures:
        causes.setdefault(failure.mend, replace(failure, states=0)).states += 1
    return sorted(causes.values(), key=lambda failure: not failure.mend)


def _within(outer: str, failure: Failure) -> Failure:
    if not outer:
        return failure
    where, mend = (
        f"in the recovery from {outer}: {failure.where}",
        failure.mend and f"in the recovery, {failure.mend}",
    )
    return replace(failure, cut=f"{outer}+{failure.cut}", where=where, mend=mend)
