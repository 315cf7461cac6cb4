"""Runs one of the user's commands. Whatever it leaves running is killed."""

import inspect
import math
import numbers
import os
import select
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from ..workers import child, uninterrupted
from .output import Output
from .syncs import Syncs

Command = str | Callable[[Path], object]
"""A shell command, or a function of the mount's path that fails by raising or by returning False."""

_NOT_FOUND, _NOT_FOUND_HINT = 127, " (it runs inside the mount, so give a script's absolute path)"


def execute(
    command: Command,
    directory: str,
    output: IO[bytes] | Output,
    timeout: float | None,
    env: dict[str, str],
    syncs: Syncs | None = None,
) -> str | None:
    """Says how the command failed, if it did."""
    sink = output.fileno()

    def main() -> int:
        os.environ.update(env, PWD=directory)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        for fd in (1, 2):
            os.dup2(sink, fd)
        os.chdir(directory)
        if syncs:
            syncs.start_in_command()
        if callable(command):
            return _status(command(Path(directory)))
        for number in (signal.SIGPIPE, signal.SIGXFSZ):  # which Python ignores
            signal.signal(number, signal.SIG_DFL)
        os.execv("/bin/sh", ["sh", "-c", "--", command])

    try:
        is_plain = isinstance(command, str) and not syncs
        with _shell(str(command), directory, sink, env) if is_plain else child(main, signal.SIGKILL) as pid:
            end = _wait(pid, timeout, syncs, output if isinstance(output, Output) else None)
    finally:
        if syncs:
            syncs.release()
    if end is None:
        return f"did not end within {timeout or 0:g} s"
    if end.si_code != os.CLD_EXITED:
        return f"was killed by signal {end.si_status}"
    hint = _NOT_FOUND_HINT * (end.si_status == _NOT_FOUND)
    return f"exited with status {end.si_status}{hint}" if end.si_status else None


def is_empty_answer(value: Any) -> bool:
    """Whether a check says no with it. None is no answer, and 0 is an exit status."""
    if _is_numpy(value) and value.ndim:
        return not value.size or (value.dtype == bool and not value.all())
    return not (value is None or is_number(value) or value)


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _is_numpy(value: object) -> bool:
    return type(value).__module__ == "numpy"


@contextmanager
def _shell(command: str, directory: str, output: int, env: dict[str, str]) -> Iterator[int]:
    """Several times quicker than a fork of this process."""

    def end(process: "subprocess.Popen[bytes]") -> None:
        with uninterrupted():
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    with ExitStack() as stack:
        with uninterrupted():
            process = subprocess.Popen(
                ["sh", "-c", "--", command],
                executable="/bin/sh",
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                cwd=directory,
                env={**os.environ, **env, "PWD": directory},
                start_new_session=True,
            )
            stack.callback(end, process)
        yield process.pid


def _status(value: Any) -> int:
    if inspect.isawaitable(value) or inspect.isgenerator(value) or inspect.isasyncgen(value):
        if inspect.iscoroutine(value):
            value.close()
        sys.exit(f"it returned a {type(value).__name__}, which nothing runs; give a plain function")
    if isinstance(value, subprocess.CompletedProcess):
        return 0 if not value.returncode else max(1, value.returncode)
    return value is False or (_is_numpy(value) and value.shape == () and value.item() is False)


def _wait(
    pid: int, timeout: float | None, syncs: Syncs | None, output: Output | None
) -> "os.waitid_result | None":
    """Leaves the process unreaped, so that its group's number cannot go to another."""
    deadline = time.monotonic() + (math.inf if timeout is None else timeout)
    with ExitStack() as stack:
        ending, pause = [], 0.005
        with suppress(OSError, AttributeError):  # before Linux 5.3 we have to look again and again
            ending, pause = [os.pidfd_open(pid)], 60
            stack.callback(os.close, *ending)
        while not (end := os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT | os.WNOHANG)):
            if (left := deadline - time.monotonic()) <= 0:
                break
            poll = select.poll()
            for fd in [
                *ending,
                *(syncs.descriptors() if syncs else []),
                *([output.source] if output else []),
            ]:
                poll.register(fd, select.POLLIN)
            for fd, events in poll.poll(1000 * min(pause, left)):
                if output and fd == output.source:
                    output.collect()
                elif syncs and fd not in ending and events & select.POLLIN and not syncs.attend(fd):
                    return None
    return end
