"""Mounts a chip that is in memory, and runs the user's command in it. Nothing of either is left behind."""

import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import IO, Any

from flashsim import Chip
from fsd.files.filesystem import Filesystem

from ...base.errors import Error, describe
from ...host.mounttable import mounts
from ...mounting.daemon import serve_chip
from ..workers import child, uninterrupted

Command = str | Callable[[Path], object]
"""A shell command, or a function of the mount's path that fails by raising or by returning False."""

Opened = tuple[Filesystem, Callable[[], object]]
"""A filesystem, and what to tell the parent about it once it is unmounted."""


class Unmountable(Error):
    """The volume is at fault, not the machine."""


@contextmanager
def scratch_directory() -> Iterator[str]:
    with ExitStack() as stack:
        with uninterrupted():
            directory = tempfile.TemporaryDirectory(prefix="tncfs-crashtest-")
            stack.callback(_clear, directory)
        yield os.path.realpath(directory.name)


def _clear(directory: "tempfile.TemporaryDirectory[str]") -> None:
    with uninterrupted():
        for mount in mounts():  # of a daemon that was killed
            if mount.directory.startswith(f"{os.path.realpath(directory.name)}/"):
                subprocess.run(["fusermount3", "-uz", "--", mount.directory], capture_output=True)
        directory.cleanup()


@contextmanager
def mounted(chip: Chip, open_volume: Callable[[], Opened], directory: str) -> Iterator[Callable[[], Any]]:
    """Yields a function that unmounts and returns the daemon's last word."""
    ours, theirs = Pipe(duplex=False)

    def receive() -> Any:
        try:
            message = ours.recv()
        except EOFError:
            raise Error("the daemon of a test mount died, perhaps for lack of memory") from None
        if isinstance(message, Error):
            raise message
        return message

    def finish() -> Any:
        os.kill(pid, signal.SIGTERM)
        return receive()

    def daemon() -> None:
        ours.close()
        _serve(chip, open_volume, directory, theirs)

    # Our end closes first, or a daemon with much to tell would never end.
    with theirs, child(daemon) as pid, ours:
        theirs.close()
        receive()
        yield finish


def _serve(chip: Chip, open_volume: Callable[[], Opened], directory: str, pipe: Connection) -> None:
    def tell(message: object) -> None:
        with suppress(BrokenPipeError):
            pipe.send(message)

    try:
        fs, last_word = open_volume()
        if fs.store.frozen:
            raise fs.store.frozen
    except Exception as error:
        tell(Unmountable(f"the volume does not mount for writing: {describe(error)}"))
        return
    try:
        serve_chip(chip, fs, "crashtest", directory, {"nosuid", "nodev"}, lambda: tell(None))
        tell(last_word())
    except Exception as error:
        tell(Error(describe(error)))


def execute(
    command: Command, directory: str, output: IO[bytes], timeout: float | None, env: dict[str, str]
) -> str | None:
    """Says how the command failed, if it did. Whatever it leaves running is killed."""

    def main() -> int:
        os.environ.update(env, PWD=directory)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        for fd in (1, 2):
            os.dup2(output.fileno(), fd)
        os.chdir(directory)
        if callable(command):
            return command(Path(directory)) is False
        for number in (signal.SIGPIPE, signal.SIGXFSZ):  # which Python ignores
            signal.signal(number, signal.SIG_DFL)
        os.execv("/bin/sh", ["sh", "-c", "--", command])

    with child(main, signal.SIGKILL) as pid:
        end = _wait(pid, timeout)
    if end is None:
        return f"did not end within {timeout:g} s"
    if end.si_code != os.CLD_EXITED:
        return f"was killed by signal {end.si_status}"
    return f"exited with status {end.si_status}" if end.si_status else None


def _wait(pid: int, timeout: float | None) -> "os.waitid_result | None":
    """Leaves the process unreaped, so that its group's number cannot go to another."""
    waited, pause = 0.0, 0.001
    while not (end := os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT | os.WNOHANG)):
        if timeout is not None and waited >= timeout:
            break
        time.sleep(pause)
        waited, pause = waited + pause, min(0.05, max(pause, waited / 8))
    return end
