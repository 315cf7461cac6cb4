"""One pass over a JFFS2: where its valid nodes are, what is unreadable, and signs of the erase size."""

from array import array
from collections import defaultdict
from collections.abc import Collection, Iterator
from itertools import chain
from math import gcd
from typing import NamedTuple

from fsd.rounding import round_up

from ...base.errors import Error
from ..dump import Medium, is_erased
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
    """Reads `medium`, without the ranges that start at `skip` and are `block` long.

    It ends at OpenWrt's end marker, behind which that kernel erases everything.
    """

    def __init__(self, medium: Medium, form: Format, skip: Collection[int] = (), block: int = 0) -> None:
        self.medium, self.form = medium, form
        self._pieces: defaultdict[int, array[int]] = defaultdict(
            lambda: array("I")
        )  # a large dump has millions
        self._other_places = array("I")  # of names and obsolete nodes, in words of 4 bytes
        self.broken: defaultdict[int, list[Piece]] = defaultdict(list)
        """Inode nodes whose data alone is damaged."""
        self.names: defaultdict[int, dict[bytes, Name]] = defaultdict(dict)
        self.name_times: dict[int, tuple[int, int]] = {}  # by directory: the last change's version and time
        self.named: set[int] = set()
        self.has_replaced_names = False
        self.marks_obsolete = False
        """Whether its writer clears a bit in the nodes that it no longer needs, as Linux does on NOR."""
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
        self.cleanmarkers: list[int] = []  # their places
        self.pauses: list[tuple[int, int]] = []
        """Where a node other than a cleanmarker ends, and how many bytes that are no node follow it."""
        self.end_marker: int | None = None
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

    def has_inode_node(self, number: int) -> bool:
        """One whose data is damaged counts too."""
        return number in self._pieces or number in self.broken

    def pieces(self, number: int) -> list[Piece]:
        """Oldest first."""
        words = self._pieces.get(number, array("I"))
        rows = zip(words[::4], words[1::4], words[2::4], (4 * word for word in words[3::4]), strict=True)
        return sorted(map(Piece._make, rows))

    def node_places(self) -> Iterator[int]:
        """Where the valid and the obsolete nodes of inodes and names are, in rising order."""
        inodes = (word for words in self._pieces.values() for word in words[3::4])
        return (4 * word for word in sorted(chain(inodes, self._other_places)))

    def is_as_made(self) -> bool:
        """Whether it is plainly one image as a tool made it: no version is missing, and none is repeated."""
        return not self.has_replaced_names and all(
            words[::4] == array("I", range(1, len(words) // 4 + 1)) for words in self._pieces.values()
        )

    def smallest_block(self) -> int:
        """The smallest power of two that no node crosses a multiple of."""
        return max(SMALLEST_BLOCK, 1 << self._crossed.bit_length())

    def _scan(self, at: int, end: int) -> None:
        form, base, window = self.form, 0, b""
        written = None  # where the last node ends, unless that was a cleanmarker
        while at < end and self.end_marker is None:
            if at + _LONGEST > base + len(window) < end or not window:
                base, window = at, self.medium.read(at, min(_WINDOW, end - at))
            header = form.header_at(window, at - base)
            if header is None or header[1] > _LARGEST_BLOCK:
                at = base + self._skip(window, at - base, base)
                continue
            kind, length = header
            if written is not None and written < at:
                self.pauses.append((written, at - written))
            node = window[at - base : at - base + min(length, _LONGEST)]
            if at + length > end and kind not in (nodes.PADDING, nodes.SUMMARY):
                self.is_cut = True
            elif not kind & nodes.CURRENT:
                self._take_obsolete(kind, node, at)
                self.valid_bytes += length
            elif self._take(kind, node, at, length):
                self.valid_bytes += length
            elif _is_torn(node):
                self.torn_nodes += 1
            elif not (kind == nodes.INODE and self._take_broken(node, at)):
                self.junk.append((at, at + length))
            is_cleanmarker = kind | nodes.CURRENT == nodes.CLEANMARKER
            if not is_cleanmarker:
                self.used.add(at // SMALLEST_BLOCK)
            self._crossed |= at ^ min(end, at + length) - 1
            self.last = at = round_up(at + length, 4)
            written = None if is_cleanmarker else at
        if written is not None and written < end:
            self.pauses.append((written, end - written))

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
        if is_erased(stretch):
            return end
        marker = self._find_end_marker(stretch, base + start)
        if marker is not None:
            self.end_marker = marker
            return end
        for at in range(0, len(stretch), SMALLEST_BLOCK):
            part = stretch[at : at + SMALLEST_BLOCK]
            low = base + start + at + len(part) - len(part.lstrip(b"\xff"))
            high = base + start + at + len(part.rstrip(b"\xff"))
            if low < high:
                if self.junk and self.junk[-1][1] > max(self.last, low - 16):
                    low = self.junk.pop()[0]
                self.junk.append((low, high))
        return end

    def _find_end_marker(self, stretch: bytes, place: int) -> int | None:
        """One that has other data between it and the last node ends something else, such as a SquashFS."""
        if self.junk and self.junk[-1][1] > self.last + HEADER_SIZE:
            return None
        at = len(stretch) - len(stretch.lstrip(b"\0\xff"))
        if (place + at) % SMALLEST_BLOCK == 0 and stretch.startswith(nodes.END_MARKER, at):
            return place + at
        return None

    def _take(self, kind: int, node: bytes, at: int, length: int) -> bool:
        """Returns whether the node is valid."""
        if kind == nodes.INODE:
            return self._take_inode(node, at)
        if kind == nodes.NAME:
            return self._take_name(node, at)
        if kind == nodes.XATTR:
            return self._take_xattr(node)
        if kind == nodes.REFERENCE:
            return self._take_reference(node)
        if kind == nodes.CLEANMARKER:
            self.cleanmarker, self.boundaries = length, gcd(self.boundaries, at)
            self.cleanmarkers.append(at)
        elif kind == nodes.SUMMARY:  # it repeats what its erase block's nodes say, and ends where that does
            offset, magic = self.form.summary_end.unpack(self.medium.read(at + length - 8, 8))
            if magic == nodes.SUMMARY_MAGIC:
                self.has_summaries, self.boundaries = True, gcd(self.boundaries, offset + length)
        elif kind & nodes.INCOMPATIBLE == nodes.INCOMPATIBLE:
            raise Error(f"its JFFS2 has nodes of type {kind:#x}, so it is a vendor's variant")
        return True

    def _take_obsolete(self, kind: int, node: bytes, at: int) -> None:
        self.marks_obsolete = True
        least = {nodes.INODE: INODE_SIZE, nodes.NAME: NAME_SIZE}.get(kind | nodes.CURRENT)
        if least and len(node) >= least:
            self._other_places.append(at // 4)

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

    def _take_name(self, node: bytes, at: int) -> bool:
        if len(node) < NAME_SIZE:
            return False
        parent, version, number, time, length, kind, *sums = self.form.name.unpack_from(node, HEADER_SIZE)
        name = node[NAME_SIZE : NAME_SIZE + length]
        if sums != [checksum(node[: NAME_SIZE - 8]), checksum(name)]:
            return False
        self._other_places.append(at // 4)
        known = self.names[parent].get(name)
        if known:
            self.has_replaced_names = True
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
