"""Plans a crash test, spreads it over the cores, and gathers what it finds."""

import os
import shlex
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Literal

from compressors.support.parallel import cores
from flashsim import TEARS, Geometry

from ..base.errors import Error
from ..base.progress import Progress, silent
from ..host.newfile import new_file
from ..mounting.daemon import fuse_problem
from ..opening.image import StrPath
from .program.sandbox import Command, scratch_directory
from .program.suite import Program
from .result import CrashResult, Failure, Outcome
from .selftest.suite import Builtin, parse_name
from .trace import PHASES, Cut
from .volumes import copy_of, empty_volume
from .workers import Task, run_tasks

DEFAULT_CUTS = 1000
DEFAULT_TIMEOUT = 60.0
_MOST_CUTS = 10**8
_KEPT_IMAGES = 10
_EMPTY_CHIP = Geometry(128 << 20, 2048, 128 << 10)


def crashtest(
    run: Command | None = None,
    check: Command | None = None,
    *,
    setup: Command | None = None,
    image: StrPath | None = None,
    cuts: int | Literal["all"] = DEFAULT_CUTS,
    seed: int = 0,
    shard: tuple[int, int] = (1, 1),
    only: str | None = None,
    keep: StrPath | None = None,
    timeout: float = DEFAULT_TIMEOUT,
    jobs: int | None = None,
    progress: Progress = silent,
) -> CrashResult:
    """Cut the power under `run` and ask `check` about each state; without them, test tncfs itself.

    Each command is a line for the shell or a function of the mount's path, and runs in a child process.
    """
    check_arguments(run, check, setup, cuts, shard, only, timeout, jobs)
    if run is not None and (problem := fuse_problem()):
        raise Error(problem)
    if keep is not None:
        _check_keep(os.fspath(keep))
    started, chip = time.monotonic(), None if image is None else copy_of(image)
    with ExitStack() as stack:
        suite: Builtin | Program
        if run is None or check is None:
            suite = Builtin(chip, seed, timeout)
        else:
            scratch = stack.enter_context(scratch_directory())
            suite = Program(chip or empty_volume(_EMPTY_CHIP), check, scratch, seed, timeout)
            progress("running the program", 0)
            suite.record(setup, run)
            progress("running the program", 1)
        if only is None:
            tasks = suite.plan(None if cuts == "all" else cuts)[shard[0] - 1 :: shard[1]]
        else:
            tasks = [suite.only(only)]
        result = _gather(tasks, jobs or cores(), progress)
        given = {"setup": setup, "run": run, "check": check, "image": image and os.fspath(image)}
        numbers = {"seed": seed, "timeout": timeout != DEFAULT_TIMEOUT and timeout}
        for failure in result.failures:
            failure.reproduce = _reproduction({**given, **numbers, "only": failure.cut})
        if keep is not None:
            _keep_images(suite, result.failures[:_KEPT_IMAGES], os.fspath(keep))
    result.seed, result.seconds = seed, round(time.monotonic() - started, 3)
    return result


def check_arguments(
    run: Command | None,
    check: Command | None,
    setup: Command | None,
    cuts: int | str,
    shard: tuple[int, int],
    only: str | None,
    timeout: float,
    jobs: int | None,
) -> None:
    """Raises ValueError."""
    if (run is None) != (check is None) or (run is None and setup is not None):
        raise ValueError("to test a program, give both run and check; to test tncfs itself, neither")
    for role, command in (("setup", setup), ("run", run), ("check", check)):
        if not (command is None or callable(command) or (isinstance(command, str) and command.strip())):
            raise ValueError(f"{role} is {command!r}; give a shell command")
    if cuts != "all" and not (isinstance(cuts, int) and 1 <= cuts <= _MOST_CUTS):
        raise ValueError(f"cuts is {cuts!r}; give a number from 1 to {_MOST_CUTS}, or all")
    if not 1 <= shard[0] <= shard[1]:
        raise ValueError(f"there is no shard {shard[0]}/{shard[1]}; count from 1/N to N/N")
    if only is not None:
        (parse_name if run is None else Cut.parse)(only)
    if not 0 < timeout < 10**8 or (jobs is not None and jobs < 1):
        raise ValueError("timeout and jobs must be above 0, and finite")


def _gather(tasks: Sequence[Task], jobs: int, progress: Progress) -> CrashResult:
    phases, tears = Counter[str](dict.fromkeys(PHASES, 0)), Counter[str](dict.fromkeys(TEARS, 0))
    workloads, failures = Counter[str](), list[tuple[int, Failure]]()
    expected = sum(task.states for task in tasks)

    def report(task: int, outcome: Outcome) -> None:
        phases[outcome.phase] += 1
        tears[outcome.tear] += 1
        workloads[outcome.workload] += 1
        if outcome.failure:
            failures.append((task, outcome.failure))
        progress("cutting the power", min(1, tears.total() / expected))

    run_tasks(tasks, jobs, report)
    in_order = [failure for _, failure in sorted(failures, key=lambda pair: pair[0])]
    return CrashResult(tears.total(), in_order, dict(phases), dict(tears), dict(sorted(workloads.items())))


def _reproduction(options: dict[str, object]) -> str:
    given = {name: value for name, value in options.items() if value}
    if any(map(callable, given.values())):
        return f"call crashtest() again with only={given['only']!r}"
    words = [word for name, value in given.items() for word in (f"--{name}", str(value))]
    return shlex.join(["tncfs", "crashtest", *words])


def _check_keep(directory: str) -> None:
    """Before the work. The directory itself is made only if there is something to keep."""
    existing = os.path.abspath(directory)
    while not os.path.lexists(existing):
        existing = os.path.dirname(existing)
    if not (directory and os.path.isdir(existing) and os.access(existing, os.W_OK | os.X_OK)):
        raise Error(f"cannot keep images in {directory!r}; name a directory that you may write to")


def _keep_images(suite: Builtin | Program, failures: Sequence[Failure], directory: str) -> None:
    for failure in failures:
        if chip := suite.chip(failure.cut):
            os.makedirs(directory, exist_ok=True)
            failure.image = os.path.join(directory, f"cut-{failure.cut}.img")
            with new_file(failure.image, force=True) as scratch:
                chip.save(scratch)
