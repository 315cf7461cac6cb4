"""extract: from an image to a directory or a tar archive. Of a damaged image, all that can be saved."""

import stat
import threading
from collections.abc import Iterator
from typing import BinaryIO

from flashsim import Nand
from fsd.admin.check import Salvage
from fsd.admin.inspection import check_index
from fsd.errors import Damage
from fsd.files.filesystem import Filesystem
from fsd.files.records import BLOCK, ROOT, Inode

from ..base import arguments
from ..base.progress import Progress, silent
from ..foreign import is_foreign
from ..opening.image import READ_ONLY, StrPath, explained, open_nand
from ..tree import Entry, Node, show
from ..tree.target import Target
from .checking import as_problems


class _Reader:
    """Lists a volume as entries, and notes what it cannot."""

    def __init__(self, fs: Filesystem, progress: Progress) -> None:
        self.fs = fs
        self.lock = threading.Lock()
        self.losses: list[str] = []
        self._progress = progress
        self._total, self._done = 1, 0

    def advance(self, size: int) -> None:
        self._done += size
        self._progress("extracting", min(1, self._done / self._total))

    def entries(self) -> list[Entry]:
        entries, nodes = [], {}
        stack = [(b"", self.fs.inode(ROOT))]
        while stack:
            path, inode = stack.pop()
            if inode.number not in nodes:
                nodes[inode.number] = self._node(path, inode)
                stack += self._children(path, inode) if inode.is_directory else []
            elif inode.is_directory:
                self._lose(path, "a second name of a directory")
                continue
            entries.append(Entry(path, nodes[inode.number]))
        return entries

    def _children(self, path: bytes, inode: Inode) -> list[tuple[bytes, Inode]]:
        children = {}
        try:
            for entry, _ in self.fs.entries(
                inode.number, 0, lambda _: self._lose(path, "some names are lost")
            ):
                child = path + b"/" + entry.name if path else entry.name
                try:
                    children[child] = self.fs.names.inode_of(entry)
                except Damage as damage:
                    self._lose(child, str(damage.strerror))
        except Damage:
            self._lose(path, "some names are lost")
        return sorted(children.items(), reverse=True, key=lambda child: child[0])

    def _node(self, path: bytes, inode: Inode) -> Node:
        node = Node(inode.mode, inode.uid, inode.gid, inode.mtime)
        if stat.S_ISREG(inode.mode):
            node.size, node.content = inode.size, _Content(self, inode)
            self._total += min(inode.size, inode.blocks * BLOCK)
        elif stat.S_ISLNK(inode.mode):
            node.size, node.target = len(inode.inline), inode.inline
        elif stat.S_ISCHR(inode.mode) or stat.S_ISBLK(inode.mode):
            node.rdev = inode.link
        try:
            node.xattrs = self.fs.xattrs(inode.number)
        except Damage:
            self._lose(path, "its extended attributes are lost")
        return node

    def _lose(self, path: bytes, what: str) -> None:
        self.losses.append(f"{show(path)}: {what}")


class _Content:
    def __init__(self, reader: _Reader, inode: Inode) -> None:
        self._reader, self._inode = reader, inode

    def read(self, offset: int, length: int) -> bytes:
        with self._reader.lock:
            reading = self._reader.fs.content.fetch(self._inode, offset, length)
        data = reading.finish()
        self._reader.advance(len(data))
        return data

    def extents(self) -> Iterator[tuple[int, int]]:
        start = end = 0
        for index in self._reader.fs.content.indexes(self._inode):
            if index * BLOCK >= self._inode.size:
                break
            if index * BLOCK > end:
                yield from [(start, end - start)] if end else []
                start = index * BLOCK
            end = min(self._inode.size, (index + 1) * BLOCK)
        yield from [(start, end - start)] if end else []


def list_volume(fs: Filesystem, progress: Progress = silent) -> tuple[list[Entry], list[str]]:
    """A volume's entries, and what could not be listed."""
    reader = _Reader(fs, progress)
    return reader.entries(), reader.losses


def list_salvaged(chip: Nand, progress: Progress = silent) -> tuple[list[Entry], list[str]]:
    """Where names or more are lost, the entries are those that a repair would leave."""
    try:
        fs = Filesystem.open(chip, READ_ONLY)
        check_index(fs.store)
        entries, notes = list_volume(fs, progress)
        if not notes:
            return entries, []
    except Damage as damage:
        notes = [f"{damage.strerror}, so the tree was pieced together from the nodes on flash"]
    salvage = Salvage(chip, progress, ())
    entries, losses = list_volume(salvage.fs, progress)
    return entries, [*notes, *map(str, as_problems(salvage.report.problems)), *losses]


def extract(
    image: StrPath,
    target: StrPath | BinaryIO,
    *,
    volume: str | None = None,
    force: bool = False,
    progress: Progress = silent,
) -> list[str]:
    """Copy an image's tree to a directory, a tar file or a stream. Returns what could not be copied."""
    image, target = arguments.path("image", image), arguments.path_or_stream("target", target, "write")
    force, progress = arguments.flag("force", force), arguments.function("progress", progress)
    if is_foreign(image, volume):
        from ..foreign.copying import extract_foreign

        return extract_foreign(image, volume, Target(target, image, force), progress)
    with open_nand(image, writable=False) as chip, explained(image):
        entries, notes = list_salvaged(chip, progress)
        return notes + Target(target, image, force).write_tree(entries)
