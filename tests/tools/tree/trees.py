"""Sample trees, and plain descriptions of trees to compare."""

import io
import os
import stat
import struct
import tarfile
from contextlib import contextmanager
from pathlib import Path

import pytest
from tncfs.tree import Entry, Node, read_tree

NOW = 1_800_000_000 * 10**9
TIME = 1_600_000_000_123_456_789
NOBODY = 65534
CAP_NET_RAW = struct.pack("<5I", 0x02000001, 1 << 13, 0, 0, 0)
# user::rw- user:1234:rw- group::r-- mask::rw- other::---
ACL = struct.pack("<I" + "HHi" * 5, 2, 1, 6, -1, 2, 6, 1234, 4, 4, -1, 16, 6, -1, 32, 0, -1)

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")


class Pieces:
    """The content of a file: bytes by offset, and holes between them."""

    def __init__(self, size, pieces):
        self.size, self.pieces = size, pieces

    def extents(self):
        return [(offset, len(piece)) for offset, piece in self.pieces.items()]

    def read(self, offset, length):
        data = bytearray(self.size)
        for start, piece in self.pieces.items():
            data[start : start + len(piece)] = piece
        return bytes(data[offset : offset + length])


def file(data=b"", mode=0o644, **fields):
    return holding(Pieces(len(data), {0: data}), mode, **fields)


def holding(content, mode=0o644, **fields):
    return Node(stat.S_IFREG | mode, size=content.size, content=content, **fields)


def directory(mode=0o755, **fields):
    return Node(stat.S_IFDIR | mode, **fields)


def symlink(target, **fields):
    return Node(stat.S_IFLNK | 0o777, size=len(target), target=target, **fields)


def entries(nodes):
    return [Entry(*item) for item in nodes.items()]


def sample():
    """One of everything that a root filesystem holds, sockets aside."""
    busybox = file(bytes(range(256)) * 70, 0o4755)
    islands = {at << 16: b"%d" % at * 1000 for at in range(1, 31)}  # more than a GNU header has room for
    nodes = {
        b"": directory(0o751, xattrs={b"user.root": b"yes"}),
        b"bin": directory(),
        b"bin/busybox": busybox,
        b"bin/ls": busybox,
        b"bin/ping": file(b"ping", 0o755, xattrs={b"security.capability": CAP_NET_RAW}),
        b"bin/sh": symlink(b"busybox", uid=7, gid=8),
        b"caf\xc3\xa9, with space\n": file(b"utf-8"),
        b"caf\xe9": file(b"latin-1", xattrs={b"user.\xe9=%": b"\0\xff\n", b"user.empty": b""}),
        b"dev": directory(),
        b"dev/initctl": Node(stat.S_IFIFO | 0o600),
        b"dev/null": Node(stat.S_IFCHR | 0o666, rdev=os.makedev(1, 3)),
        b"dev/wide": Node(stat.S_IFBLK | 0o660, gid=6, rdev=os.makedev(4095, 2**20 - 1)),
        b"empty": file(mode=0),
        b"far": symlink(b"\xff/" * 400),
        b"hole": holding(Pieces(1 << 20, {})),
        b"home": directory(0o2500, uid=4_000_000_000, gid=3_000_000),
        b"home/" + b"d" * 255: directory(0o1777, xattrs={b"system.posix_acl_default": ACL}),
        b"home/" + b"d" * 255 + b"/" + b"\xfe" * 255: busybox,
        b"shared": file(b"acl", 0o660, xattrs={b"system.posix_acl_access": ACL}),
        b"sparse": holding(Pieces((2 << 20) + 5, islands)),
    }
    for node in nodes.values():
        node.mtime_ns = TIME
    nodes[b"empty"].mtime_ns = -86_400_250_000_000
    return entries(nodes)


def describe(tree):
    first_names = {}
    return {
        path: {
            "mode": node.mode,
            "owner": (node.uid, node.gid),
            "time": node.mtime_ns,
            "rdev": node.rdev,
            "size": node.size,
            "target": node.target,
            "xattrs": {name: value for name, value in node.xattrs.items() if name != b"security.selinux"},
            "data": node.content and node.content.read(0, node.size + 1),
            "inode": first_names.setdefault(node, path),
        }
        for path, node in tree
    }


def read(root, **options):
    with read_tree(root, **{"now_ns": NOW, **options}) as tree:
        return describe(tree)


def member(name, data=b"", **fields):
    info = tarfile.TarInfo(name)
    info.size = len(data)
    for field, value in fields.items():
        setattr(info, field, value)
    return info, io.BytesIO(data)


def archive(*members, format=tarfile.PAX_FORMAT):
    """A stream written by tarfile. A plain string stands for an empty file."""
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode="w", format=format) as tar:
        for item in members:
            tar.addfile(*(member(item) if isinstance(item, str) else item))
    stream.seek(0)
    return stream


@contextmanager
def unprivileged(folder: Path):
    """Work as an ordinary user who owns `folder`."""
    as_root = os.geteuid() == 0
    try:
        if as_root:
            os.chown(folder, NOBODY, NOBODY)
            os.setegid(NOBODY)
            os.seteuid(NOBODY)
        yield
    finally:
        if as_root:
            os.seteuid(0)
            os.setegid(0)
