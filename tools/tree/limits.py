"""What an inode can hold, in Linux and in this filesystem, and how many of them a chip can."""

import os
import stat

from ..base.text import format_size
from .entry import Node
from .names import show

ID_MAX = 2**32 - 2  # all ones means "no id" to the kernel
_MAJOR_MAX = 2**12 - 1
_MINOR_MAX = 2**20 - 1
_TARGET_MAX = 4095
_XATTR_NAME_MAX = 255
XATTR_VALUE_MAX = 64 << 10
_XATTRS_MAX = 120 << 10
_SIZE_LIMIT = 8 << 40
_MADE_UP_MAX = 64 << 20
_LEAST_RECORD = 32  # bytes of flash for a name or an inode, with its place in the index

KINDS = {
    stat.S_IFREG: "regular file",
    stat.S_IFDIR: "directory",
    stat.S_IFLNK: "symlink",
    stat.S_IFCHR: "character device",
    stat.S_IFBLK: "block device",
    stat.S_IFIFO: "FIFO",
    stat.S_IFSOCK: "socket",
}
DEVICES = (stat.S_IFCHR, stat.S_IFBLK)


class Room:
    """Stops a tree that plainly cannot fit, before it fills the memory. Raises ValueError."""

    def __init__(self, chip_size: int | None) -> None:
        self._chip_size = chip_size
        self._taken = self._made_up = 0

    def take_name(self, path: bytes) -> None:
        self._taken += _LEAST_RECORD + len(path.rpartition(b"/")[2])
        self._check(self._taken)

    def take_inode(self) -> None:
        self._taken += _LEAST_RECORD

    def expect_files(self, count: int) -> None:
        self._check(2 * _LEAST_RECORD * count)

    def make_up(self, path: bytes) -> None:
        """For a path that the input does not spell out, so that a few bytes can ask for many."""
        self._made_up += len(path)
        if self._made_up > _MADE_UP_MAX:
            raise ValueError(f"the paths that mkfs must make up take more than {_MADE_UP_MAX >> 20} MiB")

    def _check(self, size: int) -> None:
        if self._chip_size is not None and size > self._chip_size:
            raise ValueError(
                f"so many files do not fit a chip of {format_size(self._chip_size)}; give a larger --size"
            )


def device_number(major: int, minor: int) -> int:
    if not (0 <= major <= _MAJOR_MAX and 0 <= minor <= _MINOR_MAX):
        raise ValueError(f"device {major}:{minor} is out of range (at most {_MAJOR_MAX}:{_MINOR_MAX})")
    return os.makedev(major, minor)


def node_fault(node: Node) -> str | None:
    """Why no inode can be like this one, if none can."""
    if not 0 <= node.mode <= 0xFFFF or stat.S_IFMT(node.mode) not in KINDS:
        return f"mode {node.mode:o} is no known type of file"
    if not (0 <= node.uid <= ID_MAX and 0 <= node.gid <= ID_MAX):
        return f"owner {node.uid}:{node.gid} is out of range (0 to {ID_MAX})"
    if not 0 <= node.size < 2**63:
        return f"size {node.size} is out of range"
    if not 0 <= node.rdev < 2**32:  # makedev packs 12 + 20 bits into the low word
        return f"its device number is out of range (at most {_MAJOR_MAX}:{_MINOR_MAX})"
    if stat.S_ISLNK(node.mode) and (not 0 < len(node.target) <= _TARGET_MAX or b"\0" in node.target):
        return f"a symlink's target must be 1 to {_TARGET_MAX} bytes, without NUL"
    for name, value in node.xattrs.items():
        if not 0 < len(name) <= _XATTR_NAME_MAX or b"\0" in name:
            return f"an xattr's name must be 1 to {_XATTR_NAME_MAX} bytes, without NUL"
        if len(value) > XATTR_VALUE_MAX:
            return f"xattr {show(name)} is larger than {XATTR_VALUE_MAX} bytes"
    return None


def storage_fault(node: Node) -> str | None:
    """Why an image cannot take this node. Only asked on the way in: what an image holds is given back."""
    if node.size >= _SIZE_LIMIT:
        return f"its size is {node.size} bytes, and a file must be smaller than {_SIZE_LIMIT >> 40} TiB"
    if (total := sum(len(name) + len(value) for name, value in node.xattrs.items())) > _XATTRS_MAX:
        return f"its xattrs take {total} bytes, and a file has room for {_XATTRS_MAX}"
    if not -(2**63) <= node.mtime_ns < 2**63:
        return "its time is out of range (the years 1678 to 2261)"
    return None
