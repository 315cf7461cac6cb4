"""What both writers need: the inodes of a tree that is to be written, and their data page by page."""

import stat
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields

from ..tree import Entry, Node
from . import codecs
from .inodes import ROOT, Inode

PAGE = 4096
_CHUNK = 64 * PAGE


def plan(entries: Sequence[Entry], before: Mapping[bytes, Inode], first: int) -> list[tuple[bytes, Inode]]:
    """Each inode once, numbered from `first` after the root, under its first path.

    A tree has no place for atime, ctime and UBIFS's flags, so they come from the files `before`.
    """
    inodes: dict[Node, Inode] = {}
    directories: dict[bytes, Inode] = {}
    planned: list[tuple[bytes, Inode]] = []
    for path, node in entries:
        above, _, name = path.rpartition(b"/")
        if node not in inodes:
            inode = inodes[node] = Inode(**{field.name: getattr(node, field.name) for field in fields(Node)})
            inode.number = first + len(planned) - 1 if path else ROOT
            _inherit(inode, before.get(path), directories.get(above))
            planned.append((path, inode))
        inode = inodes[node]
        inode.links += 1
        if path:
            directories[above].children[name] = inode
        if stat.S_ISDIR(inode.mode):
            directories[path] = inode
            inode.links += 1
            directories[above].links += bool(path)
    return planned


def _inherit(inode: Inode, old: Inode | None, parent: Inode | None) -> None:
    inode.atime_ns = inode.ctime_ns = inode.mtime_ns
    if old and stat.S_IFMT(old.mode) == stat.S_IFMT(inode.mode):
        inode.flags, inode.compression, inode.stored_at = old.flags, old.compression, old.stored_at
        if old.mtime_ns == inode.mtime_ns:
            inode.atime_ns, inode.ctime_ns = old.atime_ns, old.ctime_ns
    else:
        inode.flags = parent.flags & 1 if parent else 1  # whether to compress


def packed(inode: Inode, offset: int, data: bytes, name: str, codec: str) -> bytes:
    """Compressed. Where mtd-utils did better on the same bytes, that stays, so that a full image fits."""
    ours = codecs.compress(codec, data)
    old = inode.stored_at(offset) if inode.stored_at and codec != "none" else None
    is_better = old and (old.compressor, old.size) == (name, len(data)) and len(old.data) < len(ours)
    return old.data if old and is_better and codecs.expand(codec, old.data, old.size) == data else ours


def pages_of(node: Node) -> Iterator[tuple[int, bytes]]:
    """The (offset, bytes) of each page of a file that is not all zeros."""
    done = 0
    for start, length in node.content.extents() if node.content else ():
        at, end = max(done, start - start % PAGE), min(node.size, start + length + -(start + length) % PAGE)
        for offset in range(at, end, _CHUNK):
            assert node.content
            data = node.content.read(offset, min(_CHUNK, end - offset))
            for inside in range(0, len(data), PAGE):
                if (page := data[inside : inside + PAGE]).count(0) < len(page):
                    yield offset + inside, page
        done = max(done, end)
