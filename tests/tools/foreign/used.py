"""JFFS2 partitions as a board leaves them after long use: scattered, renumbered and with obsolete nodes."""

import random
import stat

from tncfs.foreign.jffs2 import nodes
from tncfs.foreign.jffs2.nodes import LITTLE, checksum

BLOCK = 4096
CLEANMARKER = LITTLE.start(nodes.CLEANMARKER, 12)


def inode_node(number, version, mode, size, offset=0, data=b"", time=0, *, packed=None, code=0):
    stored = data if packed is None else packed
    where = offset, len(stored), len(data), code
    fields = LITTLE.inode.pack(number, version, mode, 0, 0, size, *[time] * 3, *where, checksum(stored), 0)
    head = LITTLE.start(nodes.INODE, nodes.INODE_SIZE + len(stored)) + fields
    return head[:-4] + LITTLE.sealed(head[:-8])[-4:] + stored


def name_node(parent, version, number, name, mode=stat.S_IFREG):
    fields = LITTLE.name.pack(parent, version, number, 0, len(name), mode >> 12, 0, checksum(name))
    head = LITTLE.start(nodes.NAME, nodes.NAME_SIZE + len(name)) + fields
    return LITTLE.sealed(head[:-8]) + head[-4:] + name


def obsolete(node):
    return node[:3] + bytes([node[3] & ~0x20]) + node[4:]


def padded(node):
    return node + b"\xff" * (-len(node) % 4)


def partition(*contents, blocks=16):
    """With the nodes in its first erase block."""
    first = (CLEANMARKER + b"".join(map(padded, contents))).ljust(BLOCK, b"\xff")
    return first + CLEANMARKER.ljust(BLOCK, b"\xff") * (blocks - 1)


def after_deletions(*more):
    """The nodes of a used filesystem, with each kind of old name that garbage collection can leave.

    Linux shows `kept`, `kept/file` and `emptied`.
    """
    directory, regular = stat.S_IFDIR | 0o700, stat.S_IFREG | 0o644
    return [
        inode_node(2, 1, directory, 0),
        name_node(1, 1, 2, b"kept", directory),
        inode_node(3, 1, regular, 4, 0, b"data"),
        name_node(2, 2, 3, b"file"),
        name_node(2, 3, 4, b"old file"),
        name_node(1, 2, 5, b"old directory", directory),
        # The inode of this directory is erased too, but not yet the removal of its last file.
        name_node(1, 3, 6, b"emptied", directory),
        name_node(6, 3, 0, b"last", 0),
        *more,
    ]


class Board:
    """Saves settings again and again on NOR, as Linux does without summaries. `files` is what it holds."""

    def __init__(self, seed, blocks=48):
        self._rng = rng = random.Random(seed)
        self._chip = [bytearray(CLEANMARKER) for _ in range(blocks)]
        self._current = [0] * blocks  # how many nodes of each erase block count
        self._head = rng.randrange(blocks)
        self._last_number, self._root_version, self._time = 1, 1, 0
        self._inodes = {}  # by name: the inode's number, its last version, and where its nodes are
        self._names = {}
        self.files = {}
        names = rng.sample(
            [b"wifi", b"passwd", b"serial", b"nvram", b"key", b"log", b"id"], rng.randint(2, 5)
        )
        for name in names + rng.choices(names[1:], k=rng.randint(3, 60)):
            self._save(name, rng.randbytes(rng.choice([20, 700, 3000, 9000])), in_place=rng.random() < 0.5)

    def dump(self):
        return b"".join(block.ljust(BLOCK, b"\xff") for block in self._chip)

    def _save(self, name, data, *, in_place):
        self._time += self._rng.randint(1, 500)
        number, version, old = self._inodes.get(name, (0, 0, []))
        if not (number and in_place):
            self._last_number += 1
            self._root_version += 1
            number, version = self._last_number, 0
            old += [self._names[name]] if name in self._names else []
            self._names[name] = self._write(name_node(1, self._root_version, number, name))
        places, offset = [], 0
        while offset < len(data):
            room = BLOCK - len(self._chip[self._head]) - nodes.INODE_SIZE
            piece = data[offset : offset + min(4096 - offset % 4096, room if room >= 128 else 4016)]
            version += 1
            node = inode_node(number, version, 0o100644, offset + len(piece), offset, piece, self._time)
            places.append(self._write(node))
            offset += len(piece)
        for block, at in old:
            self._chip[block][at + 3] &= ~0x20
            self._current[block] -= 1
            if not self._current[block] and block != self._head:
                self._chip[block] = bytearray(CLEANMARKER)
        self._inodes[name], self.files[name] = (number, version, places), data

    def _write(self, node):
        if len(self._chip[self._head]) + len(node) > BLOCK:
            self._head = self._rng.choice([n for n, block in enumerate(self._chip) if block == CLEANMARKER])
        place = self._head, len(self._chip[self._head])
        self._chip[self._head] += padded(node)
        self._current[self._head] += 1
        return place
