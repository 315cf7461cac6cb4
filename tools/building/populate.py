"""Writes a tree's entries into a new volume, with identical files stored once."""

import hashlib
import stat
from collections import defaultdict
from collections.abc import Iterator, Sequence

from fsd.files.builder import Builder
from fsd.files.records import BLOCK, ROOT, SHARED_MODE, Inode, clamp_time

from ..base.progress import Progress
from ..tree import Entry, Node

_CHUNK = 64 * BLOCK
_WORTH_SHARING = 256  # bytes; a smaller file costs less than the inode that would hold it


def _pieces(node: Node) -> Iterator[tuple[int, bytes]]:
    """What may be data in a file, in pieces that start at whole blocks."""
    done = 0
    for start, length in node.content.extents() if node.content else ():
        at, end = max(done, start - start % BLOCK), min(node.size, start + length + -(start + length) % BLOCK)
        for offset in range(at, end, _CHUNK):
            assert node.content
            yield offset, node.content.read(offset, min(_CHUNK, end - offset))
        done = max(done, end)


def _data_size(node: Node) -> int:
    """At least the bytes that `_pieces` gives."""
    extents = node.content.extents() if node.content else ()
    return min(node.size, sum(length + 2 * BLOCK for _, length in extents))


def _blocks_of(node: Node) -> Iterator[tuple[int, bytes]]:
    for offset, data in _pieces(node):
        for at in range(0, len(data), BLOCK):
            if (block := data[at : at + BLOCK]).strip(b"\0"):
                yield offset + at, block


def _digest(node: Node) -> bytes:
    """Alike for equal files, wherever the host keeps holes."""
    digest = hashlib.sha256()
    for offset, block in _blocks_of(node):
        digest.update(offset.to_bytes(8, "little") + block)
    return digest.digest()


def _find_twins(nodes: Sequence[Node]) -> dict[Node, list[Node]]:
    by_size: defaultdict[int, list[Node]] = defaultdict(list)
    for node in nodes:
        if node.content and node.size >= _WORTH_SHARING:
            by_size[node.size].append(node)
    by_content: defaultdict[tuple[int, bytes], list[Node]] = defaultdict(list)
    for group in by_size.values():
        for node in group if len(group) > 1 else ():
            by_content[node.size, _digest(node)].append(node)
    return {node: group for group in by_content.values() if len(group) > 1 for node in group}


def _plan(entries: Sequence[Entry]) -> tuple[dict[Node, Inode], dict[Node, list[tuple[bytes, Inode]]]]:
    """Each node's inode, and each directory's children."""
    inodes: dict[Node, Inode] = {}
    children: dict[Node, list[tuple[bytes, Inode]]] = {}
    directories: dict[bytes, Node] = {}
    for path, node in entries:
        if node not in inodes:
            time = clamp_time(node.mtime_ns)
            inode = Inode(ROOT + len(inodes), node.mode, node.uid, node.gid, 0, 0, time, time, time)
            if stat.S_ISLNK(node.mode):
                inode.size, inode.inline = len(node.target), node.target
            elif stat.S_ISREG(node.mode):
                inode.size = node.size
            elif stat.S_ISCHR(node.mode) or stat.S_ISBLK(node.mode):
                inode.link = node.rdev
            inodes[node] = inode
        inode = inodes[node]
        inode.nlink += 1
        above, _, name = path.rpartition(b"/")
        parent = directories[above] if path else node
        if path:
            children[parent].append((name, inode))
        if inode.is_directory:
            directories[path], children[node] = node, []
            inode.link = inodes[parent].number
            inode.nlink += 1
            inodes[parent].nlink += bool(path)
    return inodes, children


def populate(builder: Builder, entries: Sequence[Entry], progress: Progress) -> None:
    inodes, children = _plan(entries)
    twins = _find_twins(list(inodes))
    total, done = sum(_data_size(node) + BLOCK for node in inodes), 0

    def counted(node: Node) -> Iterator[tuple[int, bytes]]:
        nonlocal done
        for offset, data in _pieces(node):
            done += len(data)
            progress("writing", done / total)
            yield offset, data

    shared: dict[Node, Inode] = {}
    for node, group in twins.items():
        if node is group[0]:
            shared[node] = Inode(
                ROOT + len(inodes) + len(shared), SHARED_MODE, nlink=len(group), size=node.size
            )
    # Shared inodes come first, since each twin takes its count of blocks from one.
    for node, inode in shared.items():
        builder.add_file(inode, {}, counted(node))
    for node, inode in inodes.items():
        if inode.is_directory:
            builder.add_directory(inode, node.xattrs, children[node])
        elif node in twins:
            source = shared[twins[node][0]]
            inode.link, inode.shared_blocks = source.number, -(-node.size // BLOCK)
            inode.blocks = source.blocks
            builder.add_file(inode, node.xattrs)
            done += _data_size(node) * (node not in shared)
        else:
            builder.add_file(inode, node.xattrs, counted(node))
        done += BLOCK
    builder.finish()
    progress("writing", 1)
