"""Where `extract` writes: a directory, a file or a stream."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import BinaryIO

from ..base.arguments import StrPath
from ..base.errors import Error
from ..host.newfile import new_file, refuse_same_file
from .dir_writer import write_directory
from .entry import Entry
from .tar_writer import write_tar

_ARCHIVES = {".tar": None, ".tar.gz": "gz", ".tgz": "gz", ".tar.xz": "xz", ".tar.zst": "zst"}


class Target:
    def __init__(self, target: StrPath | BinaryIO, image: StrPath, force: bool) -> None:
        self._target = os.fspath(target) if isinstance(target, str | os.PathLike) else target
        self._image, self._force = os.fspath(image), force
        path = self._target if isinstance(self._target, str) else "-"
        self._is_directory = path != "-" and (os.path.isdir(path) or path.endswith("/"))
        self._suffix = next((suffix for suffix in _ARCHIVES if path.endswith(suffix)), None)

    @property
    def wants_tree(self) -> bool:
        """Whether it is plainly a directory or an archive."""
        return self._is_directory or self._suffix is not None

    def write_tree(self, entries: Iterable[Entry]) -> list[str]:
        """Returns one line for each thing that was lost."""
        if isinstance(self._target, str) and self._target != "-" and (self._is_directory or not self._suffix):
            return write_directory(entries, self._target)
        with self.stream() as stream:
            return write_tar(entries, stream, _ARCHIVES.get(self._suffix or ""))

    @contextmanager
    def stream(self) -> Iterator[BinaryIO]:
        if not isinstance(self._target, str):
            yield self._target
        elif self._target == "-":
            if sys.stdout.isatty():
                raise Error("standard output is a terminal; pipe the archive to a program or a file")
            yield sys.stdout.buffer
        else:
            refuse_same_file(self._image, self._target)
            with new_file(self._target, force=self._force) as scratch, open(scratch, "xb") as stream:
                yield stream
