"""One pass over a JFFS2: where its valid nodes are, what is unreadable, and signs of the erase size."""

from array import array
from collections import defaultdict
from collections.abc import Collection, Iterator
from itertools import pairwise
from math import gcd
from typing import NamedTuple

from ...base.errors import Error
from ..dump import Medium, is_erased, round_up
from . import nodes
from .nodes import HEADER_SIZE, INODE_SIZE, MAX_DATA, NAME_SIZE, XATTR_SIZE, Format, checksum

SMALLEST_BLOCK = 4096
_WINDOW = 1 << 20
_LONGEST = 2 * MAX_DATA  # of the nodes that are read
_LARGEST_BLOCK = 32 << 20


class Name(NamedTuple):
    version: int
    number: int
    kind: int


class Xattr(NamedTuple):
    version: int
    prefix: int
    name: bytes
    value: bytes | None  # None if it is deleted, or torn


class Piece(NamedTuple):
    """An inode node: its part of the file, and where it is."""

    version: int
    offset: int
    length: int
    place: int


class Log:
    """Reads `medium`, without the ranges that start at `skip` and are `block` long."""

    def __init__(self, medium: Medium, form: Format, skip: Collection[int] = (), block: int = 0) -> None:
        self.medium, self.form = medium, form
        self._pieces: defaultdict[int, array[int]] = defaultdict(
            lambda: array("I")
        )  # a large dump has millions
        self.broken: defaultdict[int, list[Piece]] = defaultdict(list)
        """Inode nodes whose data alone is damaged."""
        self.names: defaultdict[int, dict[bytes, Name]] = defaultdict(dict)
        self.name_times: dict[int, tuple[int, int]] = {}  # by directory: the last change's version and time
        self.named: set[int] = set()
        self.xattrs: dict[int, Xattr] = {}
        self.references: defaultdict[int, dict[int, int]] = defaultdict(dict)  # inode, xattr: sequence number
        self.compressors: set[int] = set()
        self.junk: list[tuple[int, int]] = []
        self.torn_nodes = 0
        self.is_cut = False
        """Whether the medium ends inside a node."""
        self.valid_bytes = 0
        self.last = 0  # where the last node ends
        self.used: set[int] = set()  # which multiples of SMALLEST_BLOCK start a stretch with more than marks
        self.cleanmarker = 0  # its length
        self.has_summaries = False
        self.boundaries = 0  # the greatest common divisor of all known multiples of the erase size
        self._crossed = 0  # the bits in which some node's first and last address differ
        for start, end in medium.extents():
            for bad in sorted(place for place in skip if start <= place < end):
                self._scan(start, bad)
                start = bad + block
            self._scan(start, end)

    def numbers(self) -> list[int]:
        return sorted(self._pieces)

    def pieces(self, number: int) -> list[Piece]:
        """Oldest first."""
        words = self._pieces.get(number, array("I"))
        rows = zip(words[::4], words[1::4], words[2::4], (4 * word for word in words[3::4]), strict=True)
        return sorted(map(Piece._make, rows))

    def rivals(self) -> Iterator[int]:
        """The later of each two nodes that differ, yet claim one version: so they are of two filesystems."""
        for number in self._pieces:
            versions = self._pieces[number][::4]
            if len(set(versions)) < len(versions):
                for pair in pairwise(self.pieces(number)):
                    if pair[0].version == pair[1].version:
                        first, second = (self.medium.read(piece.place, INODE_SIZE) for piece in pair)
                        # Garbage collection rewrites a hole under its old version.
                        if first != second and not first[56] == second[56] == nodes.CODES["zero"]:
                            yield max(piece.place for piece in pair)

    def smallest_block(self) -> int:
        """The smallest power of two that no node crosses a multiple of."""
        return max(SMALLEST_BLOCK, 1 << self._crossed.bit_length())

    def _scan(self, at: int, end: int) -> None:
        form, base, window = self.form, 0, b""
        while at < end:
            if at + _LONGEST > base + len(window) < end or not window:
                base, window = at, self.medium.read(at, min(_WINDOW, end - at))
            header = form.header_at(window, at - base)
            if header is None or header[1] > _LARGEST_BLOCK:
                at = base + self._skip(window, at - base, base)
                continue
            kind, length = header
            node = window[at - base : at - base + min(length, _LONGEST)]
            if at + length > end and kind not in (nodes.PADDING, nodes.SUMMARY):
                self.is_cut = True
            elif not kind & nodes.CURRENT or self._take(kind, node, at, length):
                self.valid_bytes += length
            elif _is_torn(node):
                self.torn_nodes += 1
            elif not (kind == nodes.INODE and self._take_broken(node, at)):
                self.junk.append((at, at + length))
            if kind | nodes.CURRENT != nodes.CLEANMARKER:
                self.used.add(at // SMALLEST_BLOCK)
            self._crossed |= at ^ min(end, at + length) - 1
            self.last = at = round_up(at + length, 4)

    def _skip(self, window: bytes, start: int, base: int) -> int:
        """Pass over what is no node. Returns where the next may start."""
        end = window.find(self.form.magic, start + 4)
        while (
            end >= 0
            and (end % 4 or not self.form.header_at(window, end))
            and end + HEADER_SIZE <= len(window)
        ):
            end = window.find(self.form.magic, end + 1)
        end = round_up(len(window) if end < 0 else end, 4)
        stretch = window[start:end]
        for at in range(0, len(stretch), SMALLEST_BLOCK) if not is_erased(stretch) else ():
            part = stretch[at : at + SMALLEST_BLOCK]
            low = base + start + at + len(part) - len(part.lstrip(b"\xff"))
            high = base + start + at + len(part.rstrip(b"\xff"))
            if low < high:
                if self.junk and self.junk[-1][1] > max(self.last, low - 16):
                    low = self.junk.pop()[0]
                self.junk.append((low, high))
        return end

    def _take(self, kind: int, node: bytes, at: int, length: int) -> bool:
        """Returns whether the node is valid."""
        if kind == nodes.INODE:
            return self._take_inode(node, at)
        if kind == nodes.NAME:
            return self._take_name(node)
        if kind == nodes.XATTR:
            return self._take_xattr(node)
        if kind == nodes.REFERENCE:
            return self._take_reference(node)
        if kind == nodes.CLEANMARKER:
            self.cleanmarker, self.boundaries = length, gcd(self.boundaries, at)
        elif kind == nodes.SUMMARY:  # it repeats what its erase block's nodes say, and ends where that does
            offset, magic = self.form.summary_end.unpack(self.medium.read(at + length - 8, 8))
            if magic == nodes.SUMMARY_MAGIC:
                self.has_summaries, self.boundaries = True, gcd(self.boundaries, offset + length)
        elif kind & nodes.INCOMPATIBLE == nodes.INCOMPATIBLE:
            raise Error(f"its JFFS2 has nodes of type {kind:#x}, so it is a vendor's variant")
        return True

    def _inode_fields(self, node: bytes) -> tuple[int, ...] | None:
        if len(node) < INODE_SIZE:
            return None
        fields = self.form.inode.unpack_from(node, HEADER_SIZE)
        return fields if fields[-1] == checksum(node[: INODE_SIZE - 8]) else None

    def _take_inode(self, node: bytes, at: int) -> bool:
        if not (fields := self._inode_fields(node)):
            return False
        offset, stored, length, code, data_checksum, _ = fields[9:]
        data = node[INODE_SIZE : INODE_SIZE + stored]
        if len(data) < stored or (stored and checksum(data) != data_checksum):
            return False
        self._pieces[fields[0]].extend((fields[1], offset, length, at // 4))
        if stored:
            self.compressors.add(code)
        return True

    def _take_broken(self, node: bytes, at: int) -> bool:
        if fields := self._inode_fields(node):
            self.broken[fields[0]].append(Piece(fields[1], fields[9], fields[11], at))
        return bool(fields)

    def _take_name(self, node: bytes) -> bool:
        if len(node) < NAME_SIZE:
            return False
        parent, version, number, time, length, kind, *sums = self.form.name.unpack_from(node, HEADER_SIZE)
        name = node[NAME_SIZE : NAME_SIZE + length]
        if sums != [checksum(node[: NAME_SIZE - 8]), checksum(name)]:
            return False
        known = self.names[parent].get(name)
        if known is None or known.version <= version:
            self.names[parent][name] = Name(version, number, kind << 12)
        if time:
            self.name_times[parent] = max((version, time), self.name_times.get(parent, (0, 0)))
        self.named.add(number)
        return True

    def _take_xattr(self, node: bytes) -> bool:
        if len(node) < XATTR_SIZE:
            return False
        id, version, prefix, name_length, length, *sums = self.form.xattr.unpack_from(node, HEADER_SIZE)
        data = node[XATTR_SIZE : XATTR_SIZE + name_length + 1 + length]
        if sums[1] != checksum(node[: XATTR_SIZE - 4]):
            return False
        is_deleted = version == nodes.DELETED_XATTR
        is_valid: bool = is_deleted or sums[0] == checksum(data)
        # Linux chooses by the header alone, so a copy that a cut has torn hides the whole one before it.
        if (is_valid or _is_torn(node)) and (id not in self.xattrs or self.xattrs[id].version < version):
            value = data[name_length + 1 :] if is_valid and not is_deleted else None
            self.xattrs[id] = Xattr(version, prefix, data[:name_length], value)
        return is_valid

    def _take_reference(self, node: bytes) -> bool:
        if len(node) < nodes.REFERENCE_SIZE:
            return False
        number, id, sequence, stored = self.form.reference.unpack_from(node, HEADER_SIZE)
        if stored != checksum(node[: nodes.REFERENCE_SIZE - 4]):
            return False
        self.references[number][id] = max(sequence, self.references[number].get(id, 0))
        return True


def _is_torn(node: bytes) -> bool:
    """For a node that is not valid: whether the power failed before its end was written."""
    return node.endswith(b"\xff")
