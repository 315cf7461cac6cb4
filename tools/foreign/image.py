"""A foreign image as a list of partitions and volumes, and each volume as a tree."""

import logging
import os
import stat
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from ..base.errors import Error
from ..base.text import inert
from . import named
from .dump import Dump
from .inodes import ROOT, Filesystem, Inode, Tree, made_up_directory
from .layout import find_volumes
from .volumes import Volume

_log = logging.getLogger(__name__)


class Image:
    """An open file with UBI, UBIFS or JFFS2 in it, or any dump whose partitions `mtdparts` gives."""

    def __init__(self, path: str, fd: int, mtdparts: str | None = None) -> None:
        self.path = path
        self.file = Dump(fd, 0, os.lseek(fd, 0, os.SEEK_END))
        self.size = self.file.size
        self.has_table = mtdparts is not None
        self.partitions, self.volumes = find_volumes(self.file, mtdparts)

    def find(self, name: str) -> Volume:
        """The volume of that name, or the UBI volume of that id."""
        matches = [volume for volume in self.volumes if volume.name == name]
        matches = matches or [v for v in self.volumes if v.in_ubi and str(v.in_ubi.id) == name]
        if not matches:
            raise Error(f"it has no volume '{inert(name)}'; its volumes are {_names(self.volumes)}")
        return matches[0]

    def select(self, name: str | None) -> Volume | None:
        """The volume whose tree is meant, with a warning if that tree is in doubt.

        Without a name it is the only filesystem, or None if we can read none. The name of a partition with
        UBI stands for the only filesystem in it.
        """
        volume = None if name is None else self.find(name)
        if volume is None:
            volume = _only_filesystem(self.volumes)
        elif volume.holds == "ubi":
            inside = [other for other in self.volumes if other.partition is volume.partition]
            volume = _only_filesystem(inside) or volume
        for doubt in volume.partition.doubts if volume else []:
            if doubt.affects_files:
                _log.warning("%s: %s", self.path, doubt.text)
        return volume

    def tree(self, volume: Volume | None) -> Tree:
        """A volume without a filesystem is a directory with one file. None is one with all volumes."""
        if volume and volume.holds_files:
            tree = Tree(volume.filesystem, self.size)
            self._tell_notes(volume, tree)
            return tree
        if volume is None:
            for other in self.volumes:
                if other.holds_other_filesystem:
                    _log.warning("%s: %s", self.path, other.why_unreadable())
        fs: Filesystem = _Files([volume] if volume else self.volumes, os.fstat(self.file.fd).st_mtime_ns)
        return Tree(fs, self.size)

    def _tell_notes(self, volume: Volume, tree: Tree) -> None:
        where = self.path if len(self.volumes) == 1 else f"{self.path}: volume {inert(volume.name)}"
        for note in tree.notes():
            _log.warning("%s: %s", where, note)

    def has_more_after(self, end: int) -> bool:
        return any(replace(self.file, start=end).windows(0))


@contextmanager
def open_foreign(path: str | os.PathLike[str], mtdparts: str | None = None) -> Iterator[Image]:
    with open(path, "rb", buffering=0) as file:
        with named(path):
            image = Image(os.fspath(path), file.fileno(), mtdparts)
        yield image


@contextmanager
def open_tree(
    path: str | os.PathLike[str], volume: str | None, mtdparts: str | None = None
) -> Iterator[Tree]:
    with open_foreign(path, mtdparts) as image:
        with named(path):
            tree = image.tree(image.select(volume))
        yield tree


def _only_filesystem(volumes: list[Volume]) -> Volume | None:
    """One that we cannot read counts too. On a router that is the root, and the other only its overlay."""
    filesystems = [volume for volume in volumes if volume.holds_files or volume.holds_other_filesystem]
    if not any(volume.holds_files or volume.holds == "tncfs" for volume in filesystems):
        return None
    if len(filesystems) == 1:
        return filesystems[0]
    names = [inert(v.name) if v.holds_files else f"{inert(v.name)} ({v.holds})" for v in filesystems]
    way_out = f"give --volume with one of {', '.join(names)}"
    if any(volume.partition.doubts for volume in filesystems):
        way_out += ", or the partitions' bounds with --mtdparts"
    raise Error(f"it holds several filesystems; {way_out}")


def _names(volumes: list[Volume]) -> str:
    return ", ".join(inert(volume.name) for volume in volumes) or "none"


class _Files:
    """Volumes as the files of one directory."""

    keeps_directory_times = False

    def __init__(self, volumes: list[Volume], time_ns: int) -> None:
        self._volumes, self._time = dict(enumerate(volumes, ROOT + 1)), time_ns
        self.damage: list[str] = []

    def inode(self, number: int, kind: int) -> Inode:
        volume = self._volumes.get(number)
        inode = volume.as_file() if volume else made_up_directory(number)
        inode.number = number
        inode.atime_ns = inode.mtime_ns = inode.ctime_ns = self._time
        return inode

    def names(self, number: int) -> dict[bytes, tuple[int, int]]:
        return {os.fsencode(v.name).replace(b"/", b"_"): (n, stat.S_IFREG) for n, v in self._volumes.items()}

    def may_be_deleted(self, number: int) -> bool:
        return False

    def strays(self) -> list[int]:
        return []

    def survey(self, inode: Inode) -> Counter[str]:
        return Counter()

    def stored_size(self, inode: Inode) -> int:
        return inode.size

    def overhead(self) -> dict[str, int]:
        return {}
