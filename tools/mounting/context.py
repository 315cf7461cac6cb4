"""A mount as a context manager. The daemon is a process of its own, as under `tncfs mount`."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..base import arguments
from ..base.errors import Error
from ..host import mounttable
from ..opening.image import StrPath


class Mount:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.pid = int(mounttable.require_mount(str(path)).ask("pid"))

    def powercut(self, after: int = 0, tear: str = "torn") -> None:
        """Cut the power now, or during the `after`-th program or erase from now. The daemon dies."""
        mounttable.powercut(str(self.path), after, tear)


@contextmanager
def mount(image: StrPath, directory: StrPath, options: str = "") -> Iterator[Mount]:
    """`options` are those of `tncfs mount -o`. Unmounts at the end, after a power cut too."""
    image, directory = arguments.path("image", image), arguments.path("directory", directory)
    options = arguments.text("options", options)
    command = [sys.executable, "-m", "tncfs", "mount", "-o", options, "--", image, directory]
    result = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True)
    if result.returncode:
        raise Error(os.fsdecode(result.stderr).strip().removeprefix("tncfs: "))
    path = os.path.realpath(directory)
    try:
        yield Mount(Path(path))
    except BaseException:
        with suppress(Error):  # files may still be open, and the first error is the one that matters
            mounttable.unmount(path, lazy=True)
        raise
    if mounttable.mount_at(path):
        mounttable.unmount(path)
