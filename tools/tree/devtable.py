"""The device table of mkfs.jffs2 and mkfs.ubifs.

Each line is: path type mode uid gid major minor start increment count
"""

import codecs
import os
import re
import stat
from itertools import takewhile

from ..base.errors import Error
from . import acl
from .entry import Node
from .limits import DEVICES, ID_MAX, KINDS, device_number
from .names import normalize, parent_of, path_fault, show

_TYPES = {
    b"f": stat.S_IFREG,
    b"d": stat.S_IFDIR,
    b"l": stat.S_IFLNK,
    b"c": stat.S_IFCHR,
    b"b": stat.S_IFBLK,
    b"p": stat.S_IFIFO,
}
_NUMBERS = ("major", "minor", "start", "increment", "count")
_COUNT_MAX = 2**20  # as many as a major has minors
_TEXT_MAX = 16 << 20


class DeviceTable:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._label = show(path)
        try:
            with open(path, "rb") as file:
                text = file.read(_TEXT_MAX + 1)
        except OSError as error:
            raise Error(f"cannot read the device table {self._label}: {error.strerror}") from error
        if text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            text = text.decode("utf-16", errors="replace").encode()
        if len(text) > _TEXT_MAX or b"\0" in text:
            raise Error(f"{self._label} is not a device table: expected a text file in UTF-8")
        self._lines = text.replace("\N{NO-BREAK SPACE}".encode(), b" ").splitlines()  # as pasted from the web

    def apply(self, nodes: dict[bytes, Node], now_ns: int) -> None:
        for line_number, line in enumerate(self._lines, 1):
            # Tables joined with cat have byte-order marks in the middle. DOS ends a file with Ctrl-Z.
            words = line.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a").split()
            fields = list(takewhile(lambda word: not word.startswith(b"#"), words))
            try:
                if fields:
                    _apply_line(fields, nodes, now_ns)
            except ValueError as error:
                raise Error(f"{self._label}, line {line_number}: {error}") from error


def _apply_line(fields: list[bytes], nodes: dict[bytes, Node], now_ns: int) -> None:
    if not 5 <= len(fields) <= 10:
        raise ValueError(
            f"expected 5 to 10 fields (path type mode uid gid {' '.join(_NUMBERS)}), found {len(fields)}"
        )
    path, letter, mode, user, group, *rest = fields
    if not path.startswith(b"/"):
        raise ValueError(f"the path {show(path)} must start with /")
    if letter not in _TYPES:
        raise ValueError(f"type '{show(letter)}' is not one of f, d, l, c, b and p")
    if not re.fullmatch(rb"0*[0-7]{1,4}", mode):
        raise ValueError(f"mode '{show(mode)}' is not an octal number up to 7777")
    kind = _TYPES[letter]
    permissions = 0o777 if kind == stat.S_IFLNK else int(mode, 8)
    uid, gid = _owner(user, "uid", b"etc/passwd", nodes), _owner(group, "gid", b"etc/group", nodes)
    for name, rdev in _expand(normalize(path), kind, rest):
        node = _find_or_add(nodes, name, kind, rdev, now_ns)
        node.mode, node.uid, node.gid = kind | permissions, uid, gid
        if rdev is not None:
            node.rdev = rdev
        acl.follow_mode(node.xattrs, permissions)


def _expand(path: bytes, kind: int, fields: list[bytes]) -> list[tuple[bytes, int | None]]:
    """The paths that a line stands for, each with its device number if the line gives one."""
    for what, field in zip(_NUMBERS, fields, strict=False):
        if not re.fullmatch(rb"-|\d{1,10}", field):
            raise ValueError(f"{what} '{show(field)}' is not a decimal number or '-'")
    # mtd-utils reads no further than the first dash.
    numbers = [int(field) for field in takewhile(bytes.isdigit, fields)]
    major, minor, start, increment, count = numbers + [0] * (len(_NUMBERS) - len(numbers))
    if count > _COUNT_MAX:
        raise ValueError(f"count {count} is larger than {_COUNT_MAX}")
    numbered = kind in DEVICES and len(numbers) >= 2
    return [
        (
            path + b"%d" % (start + step) if count else path,
            device_number(major, minor + step * increment) if numbered else None,
        )
        for step in range(count or 1)
    ]


def _find_or_add(nodes: dict[bytes, Node], path: bytes, kind: int, rdev: int | None, now_ns: int) -> Node:
    shown = show(b"/" + path)
    if fault := path_fault(path):
        raise ValueError(f"{shown}: {fault}")
    if node := nodes.get(path):
        if stat.S_IFMT(node.mode) != kind:
            raise ValueError(f"{shown} is a {KINDS[stat.S_IFMT(node.mode)]} in the tree, not a {KINDS[kind]}")
        return node
    above = parent_of(path)
    while above not in nodes:
        nodes[above] = Node(stat.S_IFDIR | 0o755, mtime_ns=now_ns)
        above = parent_of(above)
    if (found := stat.S_IFMT(nodes[above].mode)) != stat.S_IFDIR:
        raise ValueError(f"{shown} is below /{show(above)}, which is a {KINDS[found]}; give its real path")
    if kind in (stat.S_IFREG, stat.S_IFLNK):
        raise ValueError(f"{shown} is not in the tree, and a table cannot create a {KINDS[kind]}")
    if kind in DEVICES and rdev is None:
        raise ValueError(f"{shown} needs a major and a minor number")
    nodes[path] = Node(kind, mtime_ns=now_ns)
    return nodes[path]


def _owner(field: bytes, what: str, database: bytes, nodes: dict[bytes, Node]) -> int:
    """A number, or a name from the tree's own accounts: the host's mean nothing on the target."""
    ids = {b"root": b"0"}
    if not field.isdigit() and (node := nodes.get(database)) and node.content:
        rows = (line.split(b":") for line in reversed(node.content.read(0, _TEXT_MAX).splitlines()))
        ids.update((row[0], row[2]) for row in rows if len(row) > 2)
    digits = ids.get(field, field)
    if not digits.isdigit():
        raise ValueError(f"{what} '{show(field)}' is not a number or a name in the tree's /{show(database)}")
    if len(digits) > 20 or int(digits) > ID_MAX:
        raise ValueError(f"{what} {show(digits)} is larger than {ID_MAX}")
    return int(digits)
