"""Paths inside a volume. Symbolic links are followed inside it too: its root is "/"."""

import errno
import os
import stat

from fsd.files.filesystem import Filesystem
from fsd.files.records import ROOT, Inode

from ..base import arguments

AnyPath = str | bytes | os.PathLike[str]

_MAX_LINKS = 40


def failure(code: int, path: AnyPath) -> OSError:
    return OSError(code, os.strerror(code), os.fsdecode(path))


def locate(fs: Filesystem, path: AnyPath, *, follow: bool) -> tuple[int, bytes, Inode | None]:
    """The directory that holds a path, its name there, and its inode if it exists."""
    names = _names(os.fsencode(arguments.path("path", path)))
    parent, links = ROOT, 0
    while True:
        name = names.pop()
        inode = fs.names.lookup(parent, name)
        if inode and stat.S_ISLNK(inode.mode) and (names or follow):
            if (links := links + 1) > _MAX_LINKS:
                raise failure(errno.ELOOP, path)
            names += _names(inode.inline)
            parent = ROOT if inode.inline.startswith(b"/") else parent
        elif not names:
            if inode and not inode.is_directory and wants_directory(path):
                raise failure(errno.ENOTDIR, path)
            return parent, name, inode
        elif inode is None or not inode.is_directory:
            raise failure(errno.ENOTDIR if inode else errno.ENOENT, path)
        else:
            parent = inode.number


def resolve(fs: Filesystem, path: AnyPath, *, follow: bool = True) -> Inode:
    inode = locate(fs, path, follow=follow or wants_directory(path))[2]
    if inode is None:
        raise failure(errno.ENOENT, path)
    return inode


def wants_directory(path: AnyPath) -> bool:
    return os.fsencode(path).endswith(b"/")


def _names(path: bytes) -> list[bytes]:
    """Last first."""
    return [name for name in reversed(path.split(b"/")) if name] or [b"."]
