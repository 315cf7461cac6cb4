"""UBIFS of Linux 6.1, as far as it decides erases. The names in brackets are those of fs/ubifs.

Data waits in the page cache, and then goes to the journal as whole blocks. Inodes and names go to a write
head of their own, so a sync pads two pages. Every few erase blocks a commit starts a new block of the log.
"""

import math
from dataclasses import dataclass, field

from fsd.files.records import BLOCK
from fsd.rounding import divide_up

from ..device import Device
from ..files import File
from .base import Model, NoRoom
from .compression import Compressor
from .ubifs_flash import INODE_NODE, Flash, Key

_DATA_HEADER = 48
_BLOCK_BUDGET = _DATA_HEADER + BLOCK  # a dirty block may not compress
_NAME_HEADER = 57  # with the NUL behind the name
_TRUNCATION_NODE = 56
_SHORTEST_COMPRESSED = 128  # [UBIFS_MIN_COMPR_LEN]
_LEAST_SAVING = 64  # [UBIFS_MIN_COMPRESS_DIFF]
_ZLIB_LEVEL = 6

_EXPIRY = 30.0  # seconds that an inode stays dirty [dirty_expire_centisecs]
_FLUSHER_PERIOD = 5.1  # [dirty_writeback_centisecs], and the timer wheel's slack
_BUFFER_TIMEOUT = 5.25  # after the last write to a head; the kernel allows 5 to 5.5 seconds

_INODE = -1  # the item of an inode's own node; data blocks have their index, and names their bytes


@dataclass(slots=True)
class _Cached:
    """What the page cache holds of a file that was changed."""

    since: float
    blocks: set[int] = field(default_factory=set)
    inode_is_dirty: bool = False
    has_grown: bool = False  # beyond the size that is on flash
    mtime: int | None = None


class Ubifs(Model):
    calls_in_budget = 160_000
    cache_seconds = math.ceil(_EXPIRY / _FLUSHER_PERIOD) * _FLUSHER_PERIOD

    def __init__(self, device: Device, root: File) -> None:
        super().__init__()
        self._compressor = Compressor(device.compressor, _ZLIB_LEVEL)
        self._flash = Flash(device, self.costs)
        self.capacity = self.room()
        self._cache: dict[File, _Cached] = {}  # the oldest first
        self._dirty_blocks = 0
        self._now = 0.0
        self._flusher_wakes = math.inf
        for file in root.inodes():
            nodes: list[tuple[Key, int]] = [self._inode_node(file)]
            nodes += [self._name_node(file, name) for name in file.entries]
            nodes += [self._data_node(file, index) for index in file.blocks]
            self._flash.preload(nodes)
        if self.room() <= 0:
            raise NoRoom

    @property
    def erases(self) -> float:
        return self._flash.erases

    def room(self) -> int:
        return self._flash.room()

    def wait(self, seconds: float) -> None:
        end = self._now + seconds
        while self._flusher_wakes <= end:
            self._advance(self._flusher_wakes)
            for file, cached in list(self._cache.items()):
                if cached.since + _EXPIRY > self._now:
                    break
                self._write_back(file)
                del self._cache[file]
            self._flusher_wakes = self._now + _FLUSHER_PERIOD if self._cache else math.inf
        self._advance(end)

    def create(self, directory: File, name: bytes, file: File) -> None:
        self._budget(new_keys=1)  # for the inode
        self.link(directory, name, file)

    def link(self, directory: File, name: bytes, file: File) -> None:
        self._budget(new_keys=1)
        self._journal([self._name_node(directory, name)], [file, directory])

    def remove(self, directory: File, name: bytes, file: File) -> None:
        self._flash.drop((directory, name))
        self._journal([(None, _NAME_HEADER + len(name))], [file, directory])

    def rename(
        self, directory: File, name: bytes, new_directory: File, new_name: bytes, replaced: File | None
    ) -> None:
        self._flash.drop((directory, name))
        inodes = dict.fromkeys(filter(None, [replaced, directory, new_directory]))
        self._journal([self._name_node(new_directory, new_name), (None, _NAME_HEADER + len(name))], [*inodes])
        self.set_attributes(new_directory.entries[new_name])  # its ctime
        self._budget(new_keys=1)

    def exchange(self, directory: File, name: bytes, other_directory: File, other_name: bytes) -> None:
        names = [self._name_node(directory, name), self._name_node(other_directory, other_name)]
        self._journal([*names], [*dict.fromkeys([directory, other_directory])])

    def write(self, file: File, offset: int, data: bytes, old_size: int) -> None:
        cached = self._cached(file)
        cached.has_grown |= file.size > old_size
        # UBIFS keeps times in whole seconds, so only a second's first overwrite changes the inode.
        cached.inode_is_dirty |= cached.has_grown or cached.mtime != int(self._now)
        cached.mtime = int(self._now)
        if offset // BLOCK not in cached.blocks:
            cached.blocks.add(offset // BLOCK)
            self._dirty_blocks += 1
            block_start = offset - offset % BLOCK
            is_new_block = block_start >= old_size
            self._budget(new_keys=1 if is_new_block else 0)

    def resize(self, file: File, old_size: int) -> None:
        if file.size >= old_size:
            self._cached(file).has_grown |= file.size > old_size
            self.set_attributes(file)
            return
        last, rest = divmod(file.size, BLOCK)
        self._flash.truncate(file, divide_up(file.size, BLOCK))
        if cached := self._cache.get(file):
            self._dirty_blocks -= len(cached.blocks)
            cached.blocks = {index for index in cached.blocks if index < last}
            self._dirty_blocks += len(cached.blocks)
        tail = [self._data_node(file, last)] if rest and last in file.blocks else []
        self._journal([(None, _TRUNCATION_NODE), *tail], [file])

    def set_attributes(self, file: File) -> None:
        self._cached(file).inode_is_dirty = True

    def set_xattr(self, file: File, name: bytes, value: bytes | None) -> None:
        """An attribute is a name and an inode of its own, which we keep as one node."""
        key = file, b"/" + name
        size = _NAME_HEADER + len(name) + INODE_NODE + len(value or b"")
        self._flash.drop(key)
        self._journal([(None if value is None else key, size)], [file])

    def fsync(self, file: File, data_only: bool) -> None:
        if cached := self._cache.get(file):
            self._write_back(file, with_inode=cached.has_grown or not data_only)
        for head in self._flash.base, self._flash.data:
            if file in head.buffered:
                self._flash.pad(head)

    def sync(self) -> None:
        for file in self._cache:
            self._write_back(file)
        self._cache.clear()
        self._flash.commit(self.account)

    def write_back(self, file: File) -> None:
        if file in self._cache:
            self._write_back(file)

    def _advance(self, time: float) -> None:
        self._now = time
        for head in self._flash.base, self._flash.data:
            if head.buffered and head.written_at + _BUFFER_TIMEOUT <= time:
                self._flash.pad(head)

    def _budget(self, new_keys: int) -> None:
        """[ubifs_budget_space] Room is set aside for each dirty block, and for the index of each new key.

        When it runs out, the cache is written, and then only a commit helps [make_free_space]. So a full
        volume commits early under a program that makes many files or blocks, however short their lives.
        """
        self._flash.new_keys += new_keys
        promisable = self._flash.promisable()
        if self._dirty_blocks * _BLOCK_BUDGET > promisable:
            self.is_cramped = True
            for file in self._cache:
                self._write_back(file)
        if promisable < _BLOCK_BUDGET:
            self._flash.commit()

    def _cached(self, file: File) -> _Cached:
        if file not in self._cache:
            self._cache[file] = _Cached(self._now)
            self._flusher_wakes = min(self._flusher_wakes, self._now + _FLUSHER_PERIOD)
        return self._cache[file]

    def _write_back(self, file: File, with_inode: bool = True) -> None:
        cached = self._cache[file]
        flash = self._flash
        if with_inode and cached.inode_is_dirty:
            flash.append(flash.base, [self._inode_node(file)], [file], file.account, self._now)
            cached.inode_is_dirty = cached.has_grown = False
        for index in sorted(cached.blocks):
            flash.append(flash.data, [self._data_node(file, index)], [file], file.account, self._now)
        self._dirty_blocks -= len(cached.blocks)
        cached.blocks.clear()

    def _journal(self, nodes: list[tuple[Key | None, int]], inodes: list[File]) -> None:
        """Write these nodes and inodes as one transaction, at once. An inode without a name is deleted."""
        for file in inodes:
            if cached := self._cache.get(file):
                cached.inode_is_dirty = cached.has_grown = False
            if file.links:
                nodes.append(self._inode_node(file))
                continue
            nodes.append((None, INODE_NODE))
            self._flash.delete(file)
            if cached:
                self._dirty_blocks -= len(self._cache.pop(file).blocks)
        self._flash.append(self._flash.base, nodes, inodes, self.account, self._now)

    def _inode_node(self, file: File) -> tuple[Key, int]:
        return (file, _INODE), INODE_NODE + len(file.target)

    def _name_node(self, directory: File, name: bytes) -> tuple[Key, int]:
        return (directory, name), _NAME_HEADER + len(name)

    def _data_node(self, file: File, index: int) -> tuple[Key, int]:
        data = file.blocks[index].ljust(min(BLOCK, file.size - index * BLOCK), b"\0")
        size = len(data)
        if size >= _SHORTEST_COMPRESSED:
            compressed = self._compressor.size(data, file.account)
            if size - compressed >= _LEAST_SAVING:
                size = compressed
        return (file, index), _DATA_HEADER + size
