"""The oracle: what a tree holds after each operation. It shares no code with the filesystem."""

import stat
from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

_BLOCK = 4096  # the most that a write is promised to change at once
MODES = {"create": stat.S_IFREG | 0o644, "mkdir": stat.S_IFDIR | 0o755, "symlink": stat.S_IFLNK | 0o777}


class Op(NamedTuple):
    kind: str
    path: str = ""
    other: str = ""  # a second path, or an attribute's name
    number: int = 0  # an offset, a size, a mode, an owner or a time
    data: bytes = b""
    time: int = 0  # at which it is done

    @property
    def owner(self) -> tuple[int, int]:
        return divmod(self.number, 1000)

    def __str__(self) -> str:
        details = {
            "write": f"{len(self.data)} bytes at {self.number}",
            "truncate": f"to {self.number}",
            "chmod": f"{self.number:o}",
            "chown": "{}:{}".format(*self.owner),
            "utime": str(self.number),
        }
        return " ".join(filter(None, (self.kind, self.path, details.get(self.kind, self.other))))


class File(NamedTuple):
    mode: int
    blocks: tuple[bytes, ...] = ()  # so that the versions of a file share their memory
    xattrs: tuple[tuple[str, bytes], ...] = ()
    owner: tuple[int, int] = (0, 0)
    atime: int = 0
    mtime: int = 0
    ctime: int = 0

    @property
    def size(self) -> int:
        return sum(map(len, self.blocks))


class Seen(NamedTuple):
    """What can be seen at one path."""

    mode: int
    links: int
    first_name: str  # tells hard links from copies
    content: bytes
    xattrs: tuple[tuple[str, bytes], ...]
    owner: tuple[int, int]
    atime: int
    mtime: int
    ctime: int


View = dict[str, Seen]


class Tree:
    """Never changed: an operation gives new trees."""

    def __init__(self, names: dict[str, int], files: dict[int, File]) -> None:
        self.names = names
        self.files = files

    @classmethod
    def of(cls, view: View) -> "Tree":
        numbers = {name: number for number, name in enumerate(view, 1)}
        files = {}
        for seen in view.values():
            blocks = tuple(seen.content[at : at + _BLOCK] for at in range(0, len(seen.content), _BLOCK))
            files[numbers[seen.first_name]] = File(seen.mode, blocks, *seen[4:])
        return cls({path: numbers[seen.first_name] for path, seen in view.items()}, files)

    def file(self, path: str) -> File:
        return self.files[self.names[path]]

    def kind(self, path: str) -> int:
        """The type bits of the mode, or 0 if there is no such path. The top directory is ""."""
        return stat.S_IFMT(self.file(path).mode) if path in self.names else 0 if path else stat.S_IFDIR

    def allows(self, op: Op) -> bool:
        """Whether the operation must succeed, given room, and is not an empty one."""
        kind, other = self.kind(op.path), self.kind(op.other)
        if op.kind in MODES:
            return self._is_vacant(op.path)
        if op.kind in ("rename", "exchange"):
            nested = _is_under(op.other, op.path) or _is_under(op.path, op.other)
            if not kind or nested or self.names[op.path] == self.names.get(op.other):
                return False
            if op.kind == "exchange":
                return bool(other)
            alike = stat.S_ISDIR(kind) == stat.S_ISDIR(other)
            return alike and self._is_empty(op.other) if other else self._is_vacant(op.other)
        if op.kind == "link":
            return stat.S_ISREG(kind) and self._is_vacant(op.other)
        if op.kind == "unlink":
            return kind in (stat.S_IFREG, stat.S_IFLNK)
        if op.kind == "rmdir":
            return stat.S_ISDIR(kind) and self._is_empty(op.path)
        if op.kind in ("write", "truncate", "open"):
            return stat.S_ISREG(kind)
        if op.kind in ("chmod", "chown", "utime", "setxattr"):
            return kind in (stat.S_IFREG, stat.S_IFDIR)
        if op.kind == "removexattr":
            return bool(kind) and op.other in dict(self.file(op.path).xattrs)
        return True

    def after(self, op: Op) -> Iterator["Tree"]:
        """Each tree that the operation passes through: one, but for a write one per block."""
        if op.kind in MODES:
            number = max(self.files, default=0) + 1
            file = File(MODES[op.kind], (op.data,) if op.data else (), (), op.owner, *[op.time] * 3)
            yield self._with_names({**self.names, op.path: number}, op, [op.path], {number: file})
        elif op.kind == "link":
            yield self._with_names({**self.names, op.other: self.names[op.path]}, op, [op.other])
        elif op.kind in ("unlink", "rmdir"):
            yield self._with_names(
                {path: n for path, n in self.names.items() if path != op.path}, op, [op.path]
            )
        elif op.kind in ("rename", "exchange"):
            names = {path: n for path, n in self.names.items() if op.kind == "exchange" or path != op.other}
            names = {_swapped(path, op.path, op.other): n for path, n in names.items()}
            yield self._with_names(names, op, [op.path, op.other])
        elif op.kind in ("write", "truncate", "chmod", "chown", "utime", "setxattr", "removexattr"):
            for file in _edits(self.file(op.path)._replace(ctime=op.time), op):
                yield Tree(self.names, {**self.files, self.names[op.path]: file})

    def view(self) -> View:
        return {path: self._seen(path) for path in self.names}

    def matches(self, view: View) -> bool:
        return self.names.keys() == view.keys() and all(self._seen(path) == view[path] for path in view)

    def differences(self, view: View) -> list[str]:
        expected, found = self.view(), []
        for path in sorted({*expected, *view}):
            if path not in view or path not in expected:
                found.append(f"{path} is {'surplus' if path in view else 'missing'}")
            elif view[path] != expected[path]:
                pairs = zip(Seen._fields, view[path], expected[path], strict=True)
                fields = " and ".join(name.replace("_", " ") for name, one, other in pairs if one != other)
                found.append(f"{path} differs in {fields}")
        return found

    @cached_property
    def _links(self) -> Counter[int]:
        links = Counter(self.names.values())
        for path, number in self.names.items():
            if stat.S_ISDIR(self.files[number].mode):
                links.update([number, self.names.get(_parent(path), 0)])
        return links

    @cached_property
    def _first_names(self) -> dict[int, str]:
        return {self.names[path]: path for path in sorted(self.names, reverse=True)}

    def _seen(self, path: str) -> Seen:
        number, file = self.names[path], self.file(path)
        content = b"".join(file.blocks)
        return Seen(file.mode, self._links[number], self._first_names[number], content, *file[2:])

    def _with_names(
        self, names: dict[str, int], op: Op, changed: list[str], new: dict[int, File] | None = None
    ) -> "Tree":
        """The files that the operation names get its time, and so do the directories of the changed names."""
        files = {**self.files, **(new or {})}
        for path in {op.path, op.other} & self.names.keys():
            files[self.names[path]] = self.file(path)._replace(ctime=op.time)
        for parent in set(map(_parent, changed)) - {""}:
            files[self.names[parent]] = self.file(parent)._replace(mtime=op.time, ctime=op.time)
        return Tree(names, {number: files[number] for number in names.values()})

    def _is_vacant(self, path: str) -> bool:
        return not self.kind(path) and stat.S_ISDIR(self.kind(_parent(path)))

    def _is_empty(self, path: str) -> bool:
        return not any(_is_under(name, path) for name in self.names)


EMPTY = Tree({}, {})


def _parent(path: str) -> str:
    return path.rpartition("/")[0]


def _is_under(path: str, directory: str) -> bool:
    return path.startswith(f"{directory}/")


def _swapped(path: str, one: str, other: str) -> str:
    for old, new in ((one, other), (other, one)):
        if path == old or _is_under(path, old):
            return new + path[len(old) :]
    return path


def _resized(blocks: tuple[bytes, ...], size: int) -> tuple[bytes, ...]:
    lengths = [min(_BLOCK, size - at) for at in range(0, size, _BLOCK)]
    padded = [*blocks, *[b""] * len(lengths)]
    return tuple(block[:length].ljust(length, b"\0") for block, length in zip(padded, lengths, strict=False))


def _edits(file: File, op: Op) -> Iterator[File]:
    if op.kind == "chmod":
        yield file._replace(mode=stat.S_IFMT(file.mode) | op.number)
    elif op.kind == "chown":
        yield file._replace(owner=op.owner)
    elif op.kind == "utime":
        yield file._replace(atime=op.number + 1, mtime=op.number)
    elif op.kind == "truncate":
        yield file._replace(blocks=_resized(file.blocks, op.number), mtime=op.time)
    elif op.kind == "write":
        at, rest = op.number, op.data
        while rest:
            index, start = divmod(at, _BLOCK)
            piece, rest = rest[: _BLOCK - start], rest[_BLOCK - start :]
            at += len(piece)
            blocks = list(_resized(file.blocks, max(file.size, at)))
            blocks[index] = blocks[index][:start] + piece + blocks[index][start + len(piece) :]
            file = file._replace(blocks=tuple(blocks), mtime=op.time)
            yield file
    else:
        others = [pair for pair in file.xattrs if pair[0] != op.other]
        yield file._replace(xattrs=tuple(sorted(others + [(op.other, op.data)] * (op.kind == "setxattr"))))
