"""`cat` and `extract` of a foreign image."""

import errno
import os
import stat
from collections.abc import Callable, Iterator
from typing import BinaryIO

from ..base.arguments import StrPath
from ..base.errors import Error
from ..base.progress import Progress
from ..tree import Entry
from ..tree.target import Target
from .image import Volume, named, open_foreign
from .inodes import Tree

_STEP = 1 << 20


def cat(image: str, path: str | None, name: str | None, out: BinaryIO) -> tuple[list[str], list[str]]:
    """A file, or without `path` a whole volume. Returns the damage that may have cost it, and that has."""
    with open_foreign(image) as opened, named(image):
        volume = opened.select(name)
        if volume and (path is None or (path == "/" and not volume.holds_files)):
            return [], _copy_volume(volume, out)
        assert path is not None
        tree = opened.tree(volume)
        inode = tree.find(path)
        if stat.S_ISDIR(inode.mode):
            raise OSError(errno.EISDIR, os.strerror(errno.EISDIR), path)
        if not inode.content:
            raise Error(f"{path} is not a regular file")
        try:
            _copy(inode.content.read, inode.size, out)
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            raise Error(f"{path}: {error.strerror}; 'tncfs extract' saves the rest") from None
        return tree.fs.damage, [f"{path}: {fault}" for fault in inode.faults]


def extract_foreign(image: StrPath, name: str | None, target: Target, progress: Progress) -> list[str]:
    with open_foreign(image) as opened:
        with named(image):
            volume = opened.select(name)
            tree = opened.tree(volume)
        if volume and not (volume.holds_files or target.wants_tree):
            with target.stream() as out:
                return _copy_volume(volume, out)
        return tree.damage() + target.write_tree(_counted(tree, progress))


def _copy_volume(volume: Volume, out: BinaryIO) -> list[str]:
    _copy(volume.medium.read, volume.medium.size, out)
    return volume.damage()


def _copy(read: Callable[[int, int], bytes], size: int, out: BinaryIO) -> None:
    for offset in range(0, size, _STEP):
        out.write(read(offset, min(_STEP, size - offset)))


def _counted(tree: Tree, progress: Progress) -> Iterator[Entry]:
    total, done = sum(node.size + 4096 for _, node in tree.entries), 0
    for entry in tree.entries:
        yield entry
        done += entry.node.size + 4096
        progress("extracting", done / total)
