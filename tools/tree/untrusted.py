"""What both writers need to take entries from an image that may be damaged or crafted."""

import stat
from collections.abc import Iterable, Iterator

from .entry import Entry, Node
from .limits import node_fault
from .names import parent_of, path_fault, show

_BLOCK = 4096
_CHUNK = 256 * _BLOCK
_BLIND_SEARCH = 256 << 20  # how far to read on when the list of extents breaks off


class Losses:
    """One line for each thing that could not be given back."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.of_data: dict[Node, list[str]] = {}  # which its other names share

    def add(self, path: bytes, what: str) -> None:
        self.lines.append(f"{show(path)}: {what}")


def safe_entries(entries: Iterable[Entry], losses: Losses) -> Iterator[Entry]:
    """Pass on only entries that are valid, new, and directly inside a directory that was passed on."""
    seen: set[bytes] = set()
    directories = {b""}
    for path, node in entries:
        if fault := path_fault(path) or node_fault(node):
            losses.add(path, f"left out: {fault}")
        elif path in seen:
            losses.add(path, "left out: a second file of this name")
        elif parent_of(path) not in directories:
            losses.add(path, "left out: its parent is not a directory")
        elif not path and not stat.S_ISDIR(node.mode):
            losses.add(path, "left out: the root is not a directory")
        else:
            seen.add(path)
            if stat.S_ISDIR(node.mode):
                directories.add(path)
            for what in losses.of_data.get(node, ()):
                losses.add(path, what)
            yield Entry(path, node)


class FileData:
    """A regular file's data, with zeros in place of each block that cannot be read."""

    def __init__(self, path: bytes, node: Node, losses: Losses) -> None:
        self._path = path
        self._node = node
        self._losses = losses
        self._damaged: list[int] = []
        self.ranges: list[tuple[int, int]] = []  # (start, end), widened to whole blocks
        for start, end in sorted(self._spans()):
            start, end = max(start - start % _BLOCK, 0), min(end + -end % _BLOCK, node.size)
            if start >= end:
                continue
            if self.ranges and start <= self.ranges[-1][1]:
                start, earlier_end = self.ranges.pop()
                end = max(end, earlier_end)
            self.ranges.append((start, end))

    def chunks(self) -> Iterator[tuple[int, bytes]]:
        """(offset, bytes) pieces that cover `ranges` exactly."""
        for start, end in self.ranges:
            for offset in range(start, end, _CHUNK):
                yield offset, self._read(offset, min(_CHUNK, end - offset))
        if self._damaged:
            self._lose(
                f"damaged: zeros replace {len(self._damaged)} of its 4 KiB blocks, "
                f"the first at byte {self._damaged[0]}",
            )

    def _lose(self, what: str) -> None:
        self._losses.add(self._path, what)
        self._losses.of_data.setdefault(self._node, []).append(what)

    def _spans(self) -> Iterator[tuple[int, int]]:
        end = 0
        try:
            for offset, length in self._node.content.extents() if self._node.content else ():
                end = offset + length
                yield offset, end
        except OSError:
            self._lose(f"damaged: data after byte {end} may be missing")
            yield end, end + _BLIND_SEARCH

    def _read(self, offset: int, length: int) -> bytes:
        assert self._node.content
        try:
            data = self._node.content.read(offset, length)
        except OSError:
            data = b""
        if len(data) == length:
            return data
        if length <= _BLOCK:
            self._damaged.append(offset)
            return bytes(length)
        end = offset + length
        return b"".join(self._read(at, min(_BLOCK, end - at)) for at in range(offset, end, _BLOCK))
