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

from ..base import arguments
from ..base.errors import Error
from ..base.progress import Progress, silent
from ..host.newfile import new_file
from ..mounting.daemon import fuse_problem
from ..opening.image import StrPath
from .arguments import Arguments
from .junit import write_junit
from .program.command import Command
from .program.sandbox import scratch_directory
from .program.suite import Program
from .result import CrashResult, Failure, Outcome
from .selftest.suite import Builtin
from .trace import PHASES
from .volumes import copy_of, empty_volume
from .workers import Task, run_tasks

DEFAULT_CUTS = 1000
DEFAULT_TIMEOUT = 60.0
_LONGEST_NAME = 100  # of a cut, in the name of its image
_KEPT_IMAGES = 10
_EMPTY_CHIP = Geometry(128 << 20, 2048, 128 << 10)


def crashtest(
    run: Command | None = None,
    check: Command | None = None,
    *,
    setup: Command | None = None,
    recover: Command | None = None,
    like: str = "tncfs",
    image: StrPath | None = None,
    volume: str | None = None,
    cuts: int | Literal["all"] = DEFAULT_CUTS,
    seed: int = 0,
    shard: tuple[int, int] = (1, 1),
    only: str | None = None,
    keep: StrPath | None = None,
    junit: StrPath | None = None,
    timeout: float = DEFAULT_TIMEOUT,
    jobs: int | None = None,
    progress: Progress = silent,
) -> CrashResult:
    """Cut the power under `run` and ask `check` about each state; without them, test tncfs itself.

    Each command is a line for the shell or a function of the mount's path, and runs in a child process.
    `like` names the filesystem whose crash states are tried.
    """
    given = Arguments(
        run, check, setup, recover, like, image, volume, cuts, seed, shard, only, keep, junit, timeout, jobs
    )
    arguments.function("progress", progress)
    if run is not None and (problem := fuse_problem()):
        raise Error(problem)
    given.check_outputs()
    result = _crashtest(given, progress)
    if given.junit is not None:
        write_junit(result, os.fspath(given.junit))
    return result


def _crashtest(given: Arguments, progress: Progress) -> CrashResult:
    started, chip = time.monotonic(), None if given.image is None else copy_of(given.image, given.volume)
    with ExitStack() as stack:
        suite: Builtin | Program
        if given.run is None or given.check is None:
            suite = Builtin(chip, given.seed, given.timeout)
        else:
            scratch = stack.enter_context(scratch_directory())
            suite = Program(given.check, given.recover, given.like, scratch, given.seed, given.timeout)
            stack.callback(suite.close)
            progress("running the program", 0)
            suite.record(chip or empty_volume(_EMPTY_CHIP), given.setup, given.run)
            progress("running the program", 1)
        if given.only is None:
            part, parts = given.shard
            tasks = suite.plan(None if isinstance(given.cuts, str) else given.cuts)[part - 1 :: parts]
        else:
            tasks = [suite.only(given.only)]
        result = _gather(tasks, given.jobs or cores(), progress)
        if isinstance(suite, Program):
            suite.conclude(result)
        else:
            result.complete = None
        for failure in result.failures:
            failure.reproduce = _reproduction(given, failure.cut)
        if given.keep is not None:
            _keep_images(suite, result.failures[:_KEPT_IMAGES], os.fspath(given.keep))
    result.seed, result.seconds = given.seed, round(time.monotonic() - started, 3)
    return result


def _gather(tasks: Sequence[Task], jobs: int, progress: Progress) -> CrashResult:
    phases, tears = Counter[str](dict.fromkeys(PHASES, 0)), Counter[str](dict.fromkeys(TEARS, 0))
    workloads, failures = Counter[str](), list[tuple[int, Failure]]()
    expected, complete = sum(task.states for task in tasks), set[bool]()
    left, done = [task.states for task in tasks], 0

    def report(task: int, outcome: Outcome) -> None:
        nonlocal done
        if outcome.tear:
            phases[outcome.phase] += 1
            tears[outcome.tear] += 1
        workloads[outcome.workload] += 1
        complete.add(outcome.complete)
        if outcome.failure:
            failures.append((task, outcome.failure))
        done, left[task] = done + (left[task] > 0), left[task] - 1
        progress("cutting the power", done / expected)

    run_tasks(tasks, jobs, report)
    in_order = [failure for _, failure in sorted(failures, key=lambda pair: pair[0])]
    result = CrashResult(
        workloads.total(), in_order, dict(phases), dict(tears), dict(sorted(workloads.items()))
    )
    result.failed, result.complete = len(in_order), all(complete)
    return result


def _reproduction(given: Arguments, cut: str) -> str:
    options = {
        "like": given.like != "tncfs" and given.like,
        **{role: getattr(given, role) for role in ("setup", "run", "recover", "check")},
        "image": given.image and os.fspath(given.image),
        "volume": given.volume,
        "seed": given.seed,
        "timeout": given.timeout != DEFAULT_TIMEOUT and given.timeout,
        "only": cut,
    }
    if any(map(callable, options.values())):
        return f"call crashtest() again with only={cut!r}"
    words = [word for name, value in options.items() if value for word in (f"--{name}", str(value))]
    return shlex.join(["tncfs", "crashtest", *words])


def _keep_images(suite: Builtin | Program, failures: Sequence[Failure], directory: str) -> None:
    for number, failure in enumerate(failures, 1):
        if chip := suite.chip(failure.cut):
            os.makedirs(directory, exist_ok=True)
            name = failure.cut[:_LONGEST_NAME] + f"~{number}" * (len(failure.cut) > _LONGEST_NAME)
            failure.image = os.path.join(directory, f"cut-{name}.img")
            with new_file(failure.image, force=True) as scratch:
                chip.save(scratch)
