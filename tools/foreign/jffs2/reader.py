"""A JFFS2 as the kernel shows it."""

import heapq
import os
import stat
from array import array
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any

from fsd.rounding import round_up

from ...base.errors import Error
from ...tree.limits import DEVICES
from .. import codecs
from ..inodes import ATTRIBUTES_LOST, ROOT, Inode, Stored, decode_device, made_up_directory, unreadable
from . import nodes
from .log import Log, Piece
from .nodes import COMPRESSORS, HEADER_SIZE, INODE_SIZE

_PAGE = 4096  # of memory
_ALIGNMENT = 4  # of nodes on flash
_ATTRIBUTES = 20  # where an inode node's mode, owner, size and times start
_SMALLEST_PAGE, _LARGEST_PAGE = 512, 16 << 10  # of NAND


class Jffs2:
    keeps_directory_times = False

    def __init__(self, log: Log, erase_size: int, is_certain: bool) -> None:
        for code in log.compressors - set(COMPRESSORS):
            name = nodes.OTHER_COMPRESSORS.get(code, f"compressor {code}")
            raise Error(f"its JFFS2 is a variant with {name}; we read rtime, zlib, lzo and OpenWrt's LZMA")
        self.log, self.erase_size, self.is_certain = log, erase_size, is_certain
        self._lost_spans = [span for span in _joined(log.junk) if self._may_have_held_nodes(*span)]
        self.damage = [
            f"{end - start} bytes at byte {start} of the filesystem are unreadable; what they held is lost"
            for start, end in self._lost_spans
        ]
        if not self.damage and self._has_lost_names() and not self._was_changed:
            self.damage.append("some files have no name, so a part of the filesystem seems to be missing")
        if log.is_cut:
            self.damage.append("the image ends in the middle of a node; what came after that is lost")

    def _may_have_held_nodes(self, start: int, end: int) -> bool:
        if end - start <= HEADER_SIZE:
            return False  # what fills up a NAND page
        head = self.log.medium.read(start, min(end - start, _PAGE))
        if start >= self.log.last:  # a last node with a damaged header, or whatever follows the filesystem
            return start == self.log.last and self.log.form.resembles_header(head)
        is_bad_block = start % self.erase_size == end % self.erase_size == 0 and not any(head)
        return not is_bad_block

    def inode(self, number: int, kind: int) -> Inode | None:
        pieces = self.log.pieces(number)
        if pieces:
            inode = self._from_pieces(number, pieces)
        elif self.may_be_deleted(number):
            # Linux knows an inode by any node of its own, and a directory's names and removals are such.
            if number not in self.log.names:
                return None
            inode = made_up_directory(number)
        elif kind == stat.S_IFDIR or (not kind and self.names(number)):
            inode = made_up_directory(number)
            if number != ROOT:  # which mkfs.jffs2 gives no node
                inode.faults.append(ATTRIBUTES_LOST)
        else:
            return None
        if pieces and any(piece.version > pieces[-1].version for piece in self.log.broken.get(number, ())):
            inode.faults.append("its last change is lost")
        inode.links = int(number == ROOT)  # Linux counts one more for the root
        self._add_xattrs(inode)
        return inode

    def names(self, number: int) -> dict[bytes, tuple[int, int]]:
        return {name: bound[1:] for name, bound in self.log.names.get(number, {}).items() if bound.number}

    def may_be_deleted(self, number: int) -> bool:
        """Linux can lose track of a removed name, and then erases the removal and the inode before it."""
        return number != ROOT and not self.log.has_inode_node(number) and self._may_have_old_names

    @cached_property
    def _may_have_old_names(self) -> bool:
        # Inodes without a name, where nothing shows a removal, point to a wiped erase block instead.
        return self._was_changed and (self._has_removals() or not self._has_lost_names())

    def strays(self) -> list[int]:
        """Deleted files look the same once their names are erased. A power cut must not bring those back."""
        if self._has_removals() and all(_may_be_a_tear(*span) for span in self._lost_spans):
            return []
        return sorted(self._nameless())

    def _nameless(self) -> set[int]:
        return {*self.log.numbers(), *filter(self.names, self.log.names)} - self.log.named - {ROOT}

    def _has_lost_names(self) -> bool:
        """To damage or to a removal. The newest inode does not count: a cut may have come before its name."""
        return bool(self._nameless() - {max(self.log.numbers(), default=0)})

    def _has_removals(self) -> bool:
        return 0 in self.log.named or self.log.marks_obsolete

    @cached_property
    def _was_changed(self) -> bool:
        """Whether Linux has written to it, and so may have removed files.

        A removal need leave no trace. On NOR it only marks the name as obsolete, and garbage collection
        drops a name, and the node that removed it, while the file's data stays in other erase blocks.
        """
        log = self.log
        if self._has_removals() or log.has_replaced_names:
            return True
        # A tool that makes an image gives all nodes of a file the same attributes and size.
        for number in log.numbers():
            pieces = log.pieces(number)
            oldest, newest = (
                log.medium.read(piece.place + _ATTRIBUTES, 24) for piece in (pieces[0], pieces[-1])
            )
            if oldest != newest:
                return True
        return False

    def survey(self, inode: Inode) -> Counter[str]:
        assert isinstance(inode.content, _Content)
        return inode.content.survey()

    def stored_size(self, inode: Inode) -> int:
        """Files may share the value of an xattr, so only their references to it count."""
        lengths = inode.content.node_lengths() if isinstance(inode.content, _Content) else []
        if not lengths and self.log.pieces(inode.number):
            lengths.append(INODE_SIZE + len(inode.target))
        lengths += [nodes.NAME_SIZE + len(name) for name in self.names(inode.number)]
        lengths += [nodes.REFERENCE_SIZE] * len(inode.xattrs)
        return sum(round_up(length, _ALIGNMENT) for length in lengths)

    def overhead(self) -> dict[str, int]:
        return {}

    def facts(self) -> dict[str, Any]:
        return {
            "byte_order": self.log.form.order,
            "erase_size": self.erase_size,
            "erase_size_is_certain": self.is_certain,
            "cleanmarker_size": self.log.cleanmarker,
            "summaries": self.log.has_summaries,
            "end_marker": self.log.end_marker is not None,
            "compressors": sorted(COMPRESSORS[code] for code in self.log.compressors if code > 1),
            "torn_nodes": self.log.torn_nodes,
        }

    def _from_pieces(self, number: int, pieces: list[Piece]) -> Inode:
        last = pieces[-1]
        head = self.log.medium.read(last.place, INODE_SIZE)
        _, _, mode, uid, gid, size, *times, _, stored, _, _, _, _ = self.log.form.inode.unpack_from(head, 12)
        kind = mode & 0o170000
        if kind == stat.S_IFDIR:  # a change of names does not write the directory's inode
            version, time = self.log.name_times.get(number, (0, 0))
            times[1:] = (time, time) if version > last.version else times[1:]
        atime, mtime, ctime = (time * 10**9 for time in times)
        inode = Inode(mode, uid, gid, mtime, number=number, atime_ns=atime, ctime_ns=ctime)
        if kind == stat.S_IFREG:
            self._add_content(inode, size, pieces)
        elif kind == stat.S_IFLNK:
            inode.target = self.log.medium.read(last.place + INODE_SIZE, stored)
            inode.size = stored
        elif kind in DEVICES:
            device = int.from_bytes(
                self.log.medium.read(last.place + INODE_SIZE, stored)[:4], self.log.form.order
            )
            inode.rdev = os.makedev(*divmod(device, 256)) if stored == 2 else decode_device(device)
        return inode

    def _add_content(self, inode: Inode, size: int, pieces: list[Piece]) -> None:
        runs = list(_newest_runs(pieces, size))
        content = _Content(self.log, size, runs)
        inode.size, inode.content, inode.stored_at = size, content, content.stored_at
        broken = self.log.broken.get(inode.number, [])
        is_broken = set(broken).__contains__
        everything = list(_newest_runs(sorted(pieces + broken), size)) if broken else runs
        lost = [(start, end) for start, end, piece in everything if is_broken(piece)]
        # Holes have nodes too. Only inside a page did older kernels leave gaps.
        for (_, start), (end, _) in pairwise([(0, 0), *(run[:2] for run in everything), (size, size)]):
            if start < end and (self.damage or end == size or start // _PAGE != end // _PAGE):
                lost.append((start, end))
        if lost:
            total = sum(end - start for start, end in lost)
            inode.faults.append(
                f"{total} of its bytes are lost, the first at byte {min(lost)[0]};"
                " zeros or older data replace them"
            )

    def _add_xattrs(self, inode: Inode) -> None:
        """A new value gets a new reference, and the old one may stay on flash."""
        references = self.log.references.get(inode.number, {})
        for id, sequence in sorted(references.items(), key=lambda reference: reference[1]):
            xattr = self.log.xattrs.get(id)
            value = xattr.value if xattr else b""
            if sequence & nodes.DELETED_REFERENCE or value is None:
                continue
            if xattr and xattr.prefix in nodes.ACLS:
                if acl := self.log.form.acl_to_linux(value):
                    inode.xattrs[nodes.PREFIXES[xattr.prefix]] = acl
                else:
                    inode.faults.append("its ACL is unreadable")
            elif xattr and xattr.prefix in nodes.PREFIXES:
                inode.xattrs[nodes.PREFIXES[xattr.prefix] + xattr.name] = value
            elif self.damage:
                inode.faults.append("one of its xattrs is lost")
        inode.xattrs = dict(sorted(inode.xattrs.items()))


def _joined(spans: list[tuple[int, int]]) -> list[tuple[int, int]]:
    joined: list[tuple[int, int]] = []
    for start, end in spans:
        is_next = joined and start - joined[-1][1] < HEADER_SIZE
        joined.append((joined.pop()[0] if is_next else start, end))
    return joined


def _may_be_a_tear(start: int, end: int) -> bool:
    """A half-programmed page of NAND is junk up to its end, and the next write starts after it."""
    return end - start < _LARGEST_PAGE and -end % _SMALLEST_PAGE < HEADER_SIZE


def _newest_runs(pieces: list[Piece], size: int) -> Iterator[tuple[int, int, Piece]]:
    """Rising (start, end, piece) for each stretch of a file, with the last of `pieces` that covers it."""
    waiting = sorted(((p.offset, -age, p) for age, p in enumerate(pieces) if p.length), reverse=True)
    covering: list[tuple[int, Piece]] = []
    at = 0
    while at < size and (waiting or covering):
        while waiting and waiting[-1][0] <= at:
            heapq.heappush(covering, waiting.pop()[1:])
        while covering and covering[0][1].offset + covering[0][1].length <= at:
            heapq.heappop(covering)
        end = min(size, waiting[-1][0]) if waiting else size
        if covering:
            piece = covering[0][1]
            end = min(end, piece.offset + piece.length)
            yield at, end, piece
        at = end


class _Content:
    __slots__ = ("_ends", "_log", "_places", "_size", "_starts")

    def __init__(self, log: Log, size: int, runs: list[tuple[int, int, Piece]]) -> None:
        self._log, self._size = log, size
        self._starts = array("I", (start for start, _, _ in runs))
        self._ends = array("I", (end for _, end, _ in runs))
        self._places = array("I", (piece.place // 4 for _, _, piece in runs))

    def extents(self) -> Iterator[tuple[int, int]]:
        first = last = 0
        for at, (start, end) in enumerate(zip(self._starts, self._ends, strict=True)):
            if end - start > _PAGE and self._head(at)[3] == "zero":
                continue
            if start > last:
                yield from [(first, last - first)] if last else []
                first = start
            last = end
        yield from [(first, last - first)] if last else []

    def read(self, offset: int, length: int) -> bytes:
        end = min(offset + length, self._size)
        data = bytearray(max(0, end - offset))
        for at in range(bisect_right(self._ends, offset), bisect_left(self._starts, end)) if data else ():
            first, stored, size, compressor = self._head(at)
            if compressor == "zero":
                continue
            packed = self._data(at, stored)
            plain = codecs.expand(compressor, packed, size) if size <= nodes.MAX_DATA and stored else None
            if plain is None:
                raise unreadable(f"the data at byte {first} of a file is damaged")
            low, high = max(offset, self._starts[at]), min(end, self._ends[at])
            data[low - offset : high - offset] = plain[low - first : high - first]
        return bytes(data)

    def survey(self) -> Counter[str]:
        sizes: Counter[str] = Counter()
        for at, (start, end) in enumerate(zip(self._starts, self._ends, strict=True)):
            sizes[self._head(at)[3]] += end - start
        return sizes

    def node_lengths(self) -> list[int]:
        """Of each node that holds some of the data. A newer one may have split it into several runs."""
        one_run_of_each = {place: at for at, place in enumerate(self._places)}
        return [INODE_SIZE + self._head(at)[1] for at in one_run_of_each.values()]

    def stored_at(self, offset: int) -> Stored | None:
        if (at := bisect_right(self._ends, offset)) == len(self._ends):
            return None
        _, stored, size, compressor = self._head(at)
        return Stored(compressor, self._data(at, stored), size)

    def _data(self, at: int, length: int) -> bytes:
        return self._log.medium.read(4 * self._places[at] + INODE_SIZE, length)

    def _head(self, at: int) -> tuple[int, int, int, str]:
        """A node's offset in the file, its sizes on flash and in the file, and its compressor."""
        head = self._log.medium.read(4 * self._places[at], INODE_SIZE)
        offset, stored, size, code = self._log.form.inode.unpack_from(head, HEADER_SIZE)[9:13]
        return offset, stored, size, COMPRESSORS.get(code, "none")
