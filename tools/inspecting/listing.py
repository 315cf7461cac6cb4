"""ls: the names in a directory of any tree, and what is known about each."""

import base64
import os
import stat
import time
from collections.abc import Iterator
from typing import Any

from ..base.text import inert
from ..tree.limits import DEVICES
from ..tree.names import join, show
from ..tree.view import File, TreeView

TYPES = {
    stat.S_IFREG: "file",
    stat.S_IFDIR: "directory",
    stat.S_IFLNK: "symlink",
    stat.S_IFCHR: "char",
    stat.S_IFBLK: "block",
    stat.S_IFIFO: "fifo",
    stat.S_IFSOCK: "socket",
}
_LATEST = 2**40  # seconds; the C library refuses times that are much further from 1970


class Lister:
    """Lists what a path names: a directory's contents, all below it if `recursive`, or one other file.

    Damage does not stop it. Once it has been iterated, `losses` has a line for each thing that was affected.
    """

    def __init__(self, tree: TreeView, path: str, recursive: bool) -> None:
        self._tree = tree
        self._given = os.fsencode(path)
        self._recursive = recursive
        try:
            self._top = tree.find(path)
        except FileNotFoundError:
            self._top = tree.find(path, follow=False)  # a symlink that leads nowhere
        self.losses: list[str] = []

    def __iter__(self) -> Iterator[tuple[bytes, bytes, File | None]]:
        """Each name as `ls` prints it, its path from the root, and its file unless that is unreadable."""
        tree = self._tree
        place = tree.locate(self._given, follow=self._top.is_directory)
        if self._recursive and self._top.is_directory:
            entries, self.losses = tree.listing(self._top, place.path)
            for path, file in entries[1:]:
                assert isinstance(file, File)
                yield b"/" + path, path, file
            return
        self.losses += [f"{show(self._given)}: {fault}" for fault in self._top.faults]
        if not self._top.is_directory:
            yield self._given, place.path, place.node
            return
        for name in tree.names(self._top, lambda error: self._lose(place.path, error)):
            path = join(place.path, name)
            try:
                child = tree.lookup(self._top, name)
                if child:
                    child.xattrs = tree.xattrs(child)
            except OSError as error:
                self._lose(path, error)
                child = None
            yield name, path, child

    def _lose(self, path: bytes, error: OSError) -> None:
        self.losses.append(f"{show(path)}: {error.strerror}; run 'tncfs fsck' on the image")


def long_line(name: bytes, file: File | None) -> str:
    if file is None:
        return f"{'?' * 10} {inert(name)}"
    amount = str(file.name_count if file.is_directory else file.size)
    if stat.S_IFMT(file.mode) in DEVICES:
        amount = f"{os.major(file.rdev)}, {os.minor(file.rdev)}"
    seconds = min(max(file.mtime_ns // 10**9, -_LATEST), _LATEST)
    when = time.strftime("%Y-%m-%d %H:%M", time.localtime(seconds))
    arrow = f" -> {inert(file.target)}" if stat.S_ISLNK(file.mode) else ""
    owner = f"{file.uid:>5} {file.gid:>5}"
    return f"{stat.filemode(file.mode)} {file.links:>3} {owner} {amount:>10} {when} {inert(name)}{arrow}"


def json_text(name: bytes) -> str:
    """A name for JSON, in any locale. Bytes that are not UTF-8 become surrogates, as in `os.fsdecode`."""
    return name.decode(errors="surrogateescape")


def json_path(path: bytes) -> str:
    return "/" + json_text(path)


def describe(file: File) -> dict[str, Any]:
    """A file's metadata, as `ls --json` and `diff --json` give it."""
    is_device = stat.S_IFMT(file.mode) in DEVICES
    return {
        "type": TYPES[stat.S_IFMT(file.mode)],
        "mode": f"{stat.S_IMODE(file.mode):04o}",
        "uid": file.uid,
        "gid": file.gid,
        "size": file.size,
        "mtime_ns": file.mtime_ns,
        "links": file.links,
        "target": json_text(file.target) if stat.S_ISLNK(file.mode) else None,
        "device": [os.major(file.rdev), os.minor(file.rdev)] if is_device else None,
        "xattrs": {json_text(name): base64.b64encode(value).decode() for name, value in file.xattrs.items()},
    }
