"""A UBIFS as the kernel shows it after recovery."""

import stat
import uuid
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator
from typing import Any

from fsd.rounding import round_up

from ...base.errors import Error
from ...tree import show
from ...tree.limits import DEVICES
from .. import codecs
from ..dump import Medium
from ..inodes import Inode, Stored, decode_device, made_up_directory, unreadable
from . import nodes
from .index import ALL_KEYS, read_index, salvage
from .journal import Journal
from .leaves import Blocks, Leaves
from .nodes import BLOCK, COMPRESSORS, DATA, INODE, LOW_BITS, NAME, XATTR, InodeFields, Master, Superblock

LEB_SIZES = range(15 << 10, (32 << 20) + 1, 8)
_LARGEST_FILE = BLOCK << LOW_BITS
_LENGTH_MASK = 0xFFFF  # of a place, as `read_leaf` takes it
_ALIGNMENT = 8  # of nodes on flash


def read_superblock(medium: Medium) -> Superblock | None:
    node = nodes.node_in(medium.read(0, BLOCK))
    return Superblock.parse(node) if node and nodes.kind_of(node) == nodes.SUPERBLOCK else None


def is_ubifs(medium: Medium, leb_size: int) -> bool:
    return any(medium.read(leb * leb_size, 4) == nodes.MAGIC for leb in range(nodes.FIRST_LOG))


class Ubifs:
    """`leb_size` is that of the medium. A superblock that names one near it has the last word."""

    keeps_directory_times = True

    def __init__(self, medium: Medium, leb_size: int) -> None:
        self._medium = medium
        self.damage: list[str] = []
        self.superblock = read_superblock(medium)
        if self.superblock:
            _check(self.superblock)
            if not leb_size // 2 <= self.superblock.leb_size <= 2 * leb_size:
                raise Error(f"its UBIFS was made for other erase blocks than these of {leb_size} bytes")
            leb_size = self.superblock.leb_size
        else:
            self.damage.append("the superblock is lost, and with it the parameters of the filesystem")
        self.leb_size = leb_size
        self.master = self._read_master()
        self._leaves = Leaves()
        self._reach: dict[int, int] = {}
        self._journal_nodes = self._torn_nodes = 0
        lost = read_index(medium, leb_size, self.master, self._leaves) if self.master else [ALL_KEYS]
        if lost:
            what = "the index is" if lost == [ALL_KEYS] else f"{len(lost)} of the index's nodes are"
            self.damage.append(
                f"{what} lost, so the tree was pieced together from the nodes on flash;"
                " files may be missing, and deleted ones may be back"
            )
            salvage(medium, leb_size, lost, self._leaves)
        if self.master:
            self._replay(self.master)

    def _read_master(self) -> Master | None:
        blocks = (self._medium.read(leb * self.leb_size, self.leb_size) for leb in (1, 2))
        found = [node for block in blocks for _, node in nodes.scan(block) if node]
        masters = [node for node in found if nodes.kind_of(node) == nodes.MASTER]
        return Master.parse(max(masters, key=nodes.sequence_of)) if masters else None

    def _replay(self, master: Master) -> None:
        page = self.superblock.min_io_size if self.superblock else 1
        journal = Journal(self._medium, self.leb_size, page, master)
        self.damage += journal.damage
        self._journal_nodes, self._torn_nodes = len(journal.changes), journal.torn_nodes
        reach = self._leaves.replay(journal.changes)
        if master.flags & nodes.DIRTY:  # data may have reached flash before the size did
            self._reach = reach

    def inode(self, number: int, kind: int) -> Inode | None:
        fields, data = self._read_inode(number)
        blocks = self._leaves.blocks.get(number)
        if fields:
            inode = _from_fields(number, fields, data)
        elif kind == stat.S_IFDIR or (not kind and self.names(number)):
            inode = made_up_directory(number)
        elif kind in (0, stat.S_IFREG) and blocks and blocks.numbers:
            inode = Inode(stat.S_IFREG | 0o600, number=number, size=_data_end(self._medium, number, blocks))
        else:
            return None
        if not fields:
            inode.faults.append("its owner, mode and times are lost")
        if stat.S_ISREG(inode.mode):
            inode.size = min(max(inode.size, self._reach.get(number, 0)), _LARGEST_FILE)
            inode.content = content = _Content(self._medium, number, inode.size, blocks or Blocks())
            inode.stored_at = content.stored_at
        for name, bound in sorted(self._leaves.names[XATTR].get(number, {}).items()):
            holder, value = self._read_inode(bound.number)
            if holder:
                inode.xattrs[name] = value
            else:
                inode.faults.append(f"its xattr {show(name)} is lost")
        unread = Counter(key >> LOW_BITS & 7 for key in self._leaves.unread.get(number, ()))
        for key_type, what in (NAME, "names in it"), (XATTR, "xattrs"):
            if unread[key_type]:
                inode.faults.append(f"{what} lost: {unread[key_type]}")
        return inode

    def names(self, number: int) -> dict[bytes, tuple[int, int]]:
        return {name: bound[:2] for name, bound in self._leaves.names[NAME].get(number, {}).items()}

    def may_be_deleted(self, number: int) -> bool:
        return False

    def strays(self) -> Iterator[int]:
        named = {bound.number for names in self._leaves.names[NAME].values() for bound in names.values()}
        known = {*self._leaves.inodes, *self._leaves.blocks, *self._leaves.names[NAME]}
        for number in sorted(known, key=lambda number: (number in named, number)):
            fields, _ = self._read_inode(number)
            # An orphan, which was open when it was deleted, has no links.
            if not fields or (fields.links and not fields.flags & nodes.HOLDS_XATTR):
                yield number

    def survey(self, inode: Inode) -> Counter[str]:
        assert isinstance(inode.content, _Content)
        sizes, lost = inode.content.survey()
        if lost:
            inode.faults.append(f"{len(lost)} of its 4 KiB blocks are lost, the first at byte {lost[0]}")
        return sizes

    def stored_size(self, inode: Inode) -> int:
        leaves = self._leaves
        xattrs = leaves.names[XATTR].get(inode.number, {})
        # The value of an xattr is in an inode of its own.
        numbers = [inode.number, *(bound.number for bound in xattrs.values())]
        places = [leaves.inodes.get(number, 0) for number in numbers]
        places += leaves.blocks.get(inode.number, Blocks()).places
        lengths = [place & _LENGTH_MASK for place in places]
        for name in [*xattrs, *leaves.names[NAME].get(inode.number, {})]:
            lengths.append(nodes.NAME_SIZE + len(name) + 1)  # it ends in a NUL
        return sum(round_up(length, _ALIGNMENT) for length in lengths)

    def overhead(self) -> dict[str, int]:
        return {"index": self.master.index_size if self.master else 0}

    def facts(self) -> dict[str, Any]:
        facts: dict[str, Any] = {
            "leb_size": self.leb_size,
            "clean": bool(self.master and not self.master.flags & nodes.DIRTY),
            "journal_nodes": self._journal_nodes,
            "torn_nodes": self._torn_nodes,
        }
        if superblock := self.superblock:
            facts |= superblock._asdict() | {
                "uuid": str(uuid.UUID(bytes=superblock.uuid)),
                "compressor": COMPRESSORS[superblock.compressor],
                "key_hash": "test" if superblock.key_hash else "r5",
                "space_fixup": bool(superblock.flags & nodes.SPACE_FIXUP),
            }
        return facts

    def _read_inode(self, number: int) -> tuple[InodeFields | None, bytes]:
        place = self._leaves.inodes.get(number, 0)
        node = nodes.read_leaf(self._medium, place, nodes.make_key(number, INODE))
        return (InodeFields.parse(node), node[nodes.INODE_SIZE :]) if node else (None, b"")


def _check(superblock: Superblock) -> None:
    if superblock.flags & nodes.ENCRYPTED:
        raise Error("its UBIFS is encrypted (fscrypt); only a kernel that has the key can read it")
    if superblock.flags & nodes.AUTHENTICATED:
        raise Error("its UBIFS is authenticated; only a kernel that has the key can read it")
    variants = {
        f"format version {superblock.format_version}": superblock.format_version not in (4, 5),
        f"the flags {superblock.flags:#x}": superblock.flags >= 2 * nodes.AUTHENTICATED,
        f"compressor {superblock.compressor}": superblock.compressor >= len(COMPRESSORS),
        "other keys": superblock.key_format or superblock.key_hash > 1,
        f"erase blocks of {superblock.leb_size} bytes": superblock.leb_size not in LEB_SIZES,
    }
    for what, is_so in variants.items():
        if is_so:
            raise Error(f"its UBIFS has {what}, so it is a vendor's variant, which Linux does not read")


def _from_fields(number: int, fields: InodeFields, data: bytes) -> Inode:
    inode = Inode(fields.mode, fields.uid, fields.gid, fields.mtime * 10**9 + fields.mtime_ns, number=number)
    inode.atime_ns = fields.atime * 10**9 + fields.atime_ns
    inode.ctime_ns = fields.ctime * 10**9 + fields.ctime_ns
    inode.flags = fields.flags & nodes.USER_FLAGS
    inode.compression = COMPRESSORS[fields.compressor] if fields.compressor < len(COMPRESSORS) else None
    kind = fields.mode & 0o170000
    if kind == stat.S_IFREG:
        inode.size = fields.size
    elif kind == stat.S_IFLNK:
        inode.size, inode.target = len(data), data
    elif kind in DEVICES:
        inode.rdev = decode_device(int.from_bytes(data[:4], "little"))
    return inode


def _data_end(medium: Medium, number: int, blocks: Blocks) -> int:
    node = nodes.read_leaf(medium, blocks.places[-1], nodes.make_key(number, DATA, blocks.numbers[-1]))
    size: int = nodes.DATA_FIELDS.unpack_from(node, nodes.AFTER_KEY)[0] if node else BLOCK
    return blocks.numbers[-1] * BLOCK + min(size, BLOCK)


class _Content:
    __slots__ = ("_blocks", "_key", "_medium", "_size")

    def __init__(self, medium: Medium, number: int, size: int, blocks: Blocks) -> None:
        self._medium, self._key, self._size, self._blocks = medium, nodes.make_key(number, DATA), size, blocks

    def extents(self) -> Iterator[tuple[int, int]]:
        start = end = 0
        for at in self._between(0, self._size):
            offset = self._blocks.numbers[at] * BLOCK
            if offset > end:
                yield from [(start, end - start)] if end else []
                start = offset
            end = min(offset + BLOCK, self._size)
        yield from [(start, end - start)] if end else []

    def read(self, offset: int, length: int) -> bytes:
        end = min(offset + length, self._size)
        if end <= offset:
            return b""
        base = offset - offset % BLOCK
        parts: list[bytes] = []
        done = base
        for at in self._between(base, end):
            start = self._blocks.numbers[at] * BLOCK
            stored = self._stored(at)
            block = stored and codecs.expand(nodes.CODECS[stored.compressor], stored.data, stored.size)
            if block is None:
                raise unreadable(f"the block at byte {start} of a file is damaged")
            parts += bytes(start - done), block
            done = start + len(block)
        parts.append(bytes(max(0, end - done)))
        return b"".join(parts)[offset - base : end - base]

    def survey(self) -> tuple[Counter[str], list[int]]:
        sizes: Counter[str] = Counter()
        lost = []
        for at in self._between(0, self._size):
            if stored := self._stored(at):
                sizes[stored.compressor] += stored.size
            else:
                lost.append(self._blocks.numbers[at] * BLOCK)
        return sizes, lost

    def stored_at(self, offset: int) -> Stored | None:
        return next(map(self._stored, self._between(offset, offset + 1)), None)

    def _between(self, start: int, end: int) -> range:
        numbers = self._blocks.numbers
        return range(bisect_left(numbers, start // BLOCK), bisect_left(numbers, -(-end // BLOCK)))

    def _stored(self, at: int) -> Stored | None:
        node = nodes.read_leaf(self._medium, self._blocks.places[at], self._key | self._blocks.numbers[at])
        if node is None:
            return None
        size, code = nodes.DATA_FIELDS.unpack_from(node, nodes.AFTER_KEY)
        data = node[nodes.DATA_SIZE :]
        if code >= len(COMPRESSORS) or (COMPRESSORS[code] == "zstd" and data[:4] != codecs.ZSTD_MAGIC):
            raise Error(f"this UBIFS is a vendor's variant: its compressor {code} may be XZ or LZ4")
        return Stored(COMPRESSORS[code], data, size) if size <= BLOCK else None
