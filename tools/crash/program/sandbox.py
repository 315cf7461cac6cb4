"""Mounts a chip that is in memory. Nothing of the mount is left behind."""

import os
import signal
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing.connection import Connection, Pipe
from typing import Any

from flashsim import Chip
from fsd.files.filesystem import Filesystem

from ...base.errors import Error, describe
from ...host.mounttable import mounts
from ...mounting.daemon import serve_chip
from ..workers import child, uninterrupted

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
    except Error as error:
        tell(error)
        return
    except Exception as error:
        tell(Unmountable(f"the volume does not mount for writing: {describe(error)}"))
        return
    try:
        serve_chip(chip, fs, "crashtest", directory, {"nosuid", "nodev"}, lambda: tell(None))
        tell(last_word())
    except Exception as error:
        tell(Error(describe(error)))
