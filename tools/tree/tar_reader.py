"""Reads the members of a plain tar file as nodes, without unpacking any of them."""

import base64
import os
import re
import stat
import tarfile
from bisect import bisect_right
from collections.abc import Iterator
from itertools import accumulate
from urllib.parse import unquote_to_bytes

from ..base.errors import Error
from . import acl
from .entry import Node
from .limits import DEVICES, device_number
from .names import checked, show
from .tar_parser import BLOCK, DUMPDIR, Member, NoEndMarker, Parser, number

_KINDS = {
    **dict.fromkeys(tarfile.REGULAR_TYPES, stat.S_IFREG),
    tarfile.DIRTYPE: stat.S_IFDIR,
    DUMPDIR: stat.S_IFDIR,
    tarfile.SYMTYPE: stat.S_IFLNK,
    tarfile.CHRTYPE: stat.S_IFCHR,
    tarfile.BLKTYPE: stat.S_IFBLK,
    tarfile.FIFOTYPE: stat.S_IFIFO,
}


def read_tar(fd: int, label: str, no_end_marker: bool) -> Iterator[tuple[bytes, Node | bytes]]:
    """Each path with its node, or with the target of a hard link. Contents are read from `fd` later."""
    parser = Parser(fd)
    try:
        for member in parser.members():
            try:
                item = checked(_link_target(member)) if member.header.islnk() else _node(member, fd, label)
                yield checked(member.path), item
            except ValueError as error:
                raise Error(f"{label}: member {show(member.path)}: {error}") from error
    except NoEndMarker:
        if not no_end_marker:
            raise Error(
                f"{label} has no end marker after {show(parser.last_path or b'')}. Its members are whole, "
                "but it may be truncated there; if it is complete, give --no-end-marker"
            ) from None
    except (EOFError, ValueError) as error:
        if parser.last_path is None and not any(os.pread(fd, BLOCK, 0)):  # as many disk images begin
            raise not_an_archive(label) from error
        where = "at its start" if parser.last_path is None else f"in or after {show(parser.last_path)}"
        what = f"truncated {where}" if isinstance(error, EOFError) else f"corrupt {where}: {error}"
        raise Error(f"{label} is {what}") from error


def not_an_archive(label: str) -> Error:
    return Error(f"{label} is not a directory or a tar archive (plain, gzip, xz, zstd or bzip2)")


def _link_target(member: Member) -> bytes:
    return member.pax.get(b"linkpath") or member.header.linkname.encode("latin-1")


def _node(member: Member, fd: int, label: str) -> Node:
    header, pax = member.header, member.pax
    kind = _KINDS.get(header.type)
    if kind is None:
        raise ValueError(f"tar type '{show(header.type)}' is not supported")
    if kind == stat.S_IFREG and member.path.endswith(b"/"):  # how old archives mark a directory
        kind = stat.S_IFDIR
        if member.size:
            raise ValueError(f"it is named like a directory, but holds {member.size} bytes")
    node = Node(
        kind | header.mode & 0o7777,
        uid=number(pax[b"uid"]) if pax.get(b"uid") else header.uid,
        gid=number(pax[b"gid"]) if pax.get(b"gid") else header.gid,
        mtime_ns=_nanoseconds(pax[b"mtime"]) if pax.get(b"mtime") else int(header.mtime) * 10**9,
        xattrs=_xattrs(pax),
    )
    node.mode = acl.implied_mode(node.xattrs, node.mode)  # bsdtar stores the group's bits, not the mask's
    if kind == stat.S_IFREG:
        node.size = member.size
        node.content = _MemberContent(fd, label, member)
    elif kind == stat.S_IFLNK:
        node.mode |= 0o777  # Linux has no other mode for them
        node.target = _link_target(member)
        node.size = len(node.target)
    elif kind in DEVICES:
        node.rdev = device_number(
            number(pax.get(b"SCHILY.devmajor", b"%d" % header.devmajor)),
            number(pax.get(b"SCHILY.devminor", b"%d" % header.devminor)),
        )
    return node


def _nanoseconds(text: bytes) -> int:
    """Digit by digit, since a float holds only microseconds."""
    # Python's tarfile writes tiny times with an exponent.
    found = re.fullmatch(rb"(-?\d{1,30})(?:\.(\d{0,99}))?(?:e([-+]?\d\d?))?", text)
    if not found:
        raise ValueError(f"'{show(text)}' is not a time")
    whole, fraction, exponent = found.groups(b"")
    shift = 9 + int(exponent or 0) - len(fraction)
    return int(int(whole + fraction) * 10 ** max(shift, 0) // 10 ** max(-shift, 0))


def _xattrs(pax: dict[bytes, bytes]) -> dict[bytes, bytes]:
    xattrs = {}
    for key, value in pax.items():
        vendor, _, name = key.partition(b".xattr.")
        if vendor == b"LIBARCHIVE":
            xattrs[unquote_to_bytes(name)] = base64.b64decode(value + b"=" * (-len(value) % 4), validate=True)
        elif vendor == b"SCHILY" and b"LIBARCHIVE.xattr." + name not in pax:
            xattrs[name.replace(b"%3D", b"=").replace(b"%25", b"%")] = value
    if context := pax.get(b"RHT.security.selinux"):
        xattrs.setdefault(b"security.selinux", context + b"\0")
    for name, key in acl.PAX_KEYS.items():
        if key in pax and name not in xattrs and (converted := acl.from_text(name, pax[key])):
            xattrs[name] = converted
    return xattrs


class _MemberContent:
    __slots__ = ("_extents", "_fd", "_label", "_path", "_size", "_starts")

    def __init__(self, fd: int, label: str, member: Member) -> None:
        self._fd = fd
        self._label = label
        self._path = member.path
        self._size = member.size
        self._extents = member.extents
        self._starts = list(accumulate((length for _, length in member.extents), initial=member.start))

    def extents(self) -> list[tuple[int, int]]:
        return self._extents

    def read(self, offset: int, length: int) -> bytes:
        end = min(offset + length, self._size)
        data = bytearray(max(end - offset, 0))
        for index in range(bisect_right(self._extents, offset, key=sum), len(self._extents)):
            start, stored = self._extents[index]
            low, high = max(start, offset), min(start + stored, end)
            if low >= high:
                break
            self._fill(memoryview(data)[low - offset : high - offset], self._starts[index] + low - start)
        return bytes(data)

    def _fill(self, view: memoryview, position: int) -> None:
        try:
            while view and (count := os.preadv(self._fd, [view], position)):
                view, position = view[count:], position + count
        except OSError as error:
            raise Error(f"cannot read {show(self._path)} from {self._label}: {error.strerror}") from error
        if view:
            raise Error(f"{self._label} shrank while {show(self._path)} was being read from it; try again")
