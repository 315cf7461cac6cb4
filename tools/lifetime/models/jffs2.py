"""JFFS2 of Linux 6.1, as far as it decides erases. The names in brackets are those of fs/jffs2.

There is no page cache: each write becomes a node at once, with just the bytes that were written. On NAND, a
sync does not pad the unfinished page. It collects garbage until the page is full, and so it may copy far more
than a page.
"""

import math
from dataclasses import dataclass, field
from enum import Enum, auto

from fsd.files.records import BLOCK

from ..device import Device
from ..files import File
from .base import Model, NoRoom
from .compression import Compressor
from .jffs2_flash import INODE_HEADER, INODE_SUMMARY, SHORTEST_DATA, EraseBlock, Flash, Node

_NAME_HEADER = 40
_NAME_SUMMARY = 24
_XATTR_HEADERS = 61  # of the value's node and of the node that ties it to a file
_ZLIB_LEVEL = 3
_MIXED_GARBAGE = 0.3  # the part of an erase block with static data that ends up as garbage, if there is room
_BUFFER_TIMEOUT = 5.1  # seconds after the first write [dirty_writeback_centisecs], and the timer's slack
_THREAD_PERIOD = 0.055  # the collecting thread sleeps 50 ms, and a tick, after each node


@dataclass(slots=True, eq=False)
class _Data(Node):
    """Bytes of one block of a file. It is live while any of them has not been overwritten."""

    file: File
    index: int
    is_whole: bool  # such a node is copied as it is [REF_PRISTINE]


@dataclass(slots=True, eq=False)
class _Record(Node):
    """A name, an xattr, or an inode's attributes. The next with its key replaces it."""

    file: File
    key: bytes
    summary: int
    hides: EraseBlock | None  # for a deleted name, the block with the node that had made it


@dataclass(slots=True)
class _Inode:
    # For each block, the pieces that make it up, in order: their start, their end and their node.
    pieces: dict[int, list[tuple[int, int, _Data]]] = field(default_factory=dict)
    records: dict[bytes, _Record] = field(default_factory=dict)


_ATTRIBUTES = b""  # the key of an inode node without data


class Start(Enum):
    """How the files lie when the replay begins."""

    PACKED = auto()  # as mkfs.jffs2 leaves them
    WRITTEN = auto()  # one after another, each behind the obsolete node of its creation
    MIXED = auto()  # with garbage among them, as collection leaves them after many passes


class Jffs2(Model):
    """A partition with summaries, and on NAND with a write buffer."""

    calls_in_budget = 80_000
    cache_seconds = 0.0

    def __init__(self, device: Device, root: File, start: Start) -> None:
        super().__init__()
        # JFFS2 has no zstd. Its nearest is zlib.
        self._compressor = Compressor(device.compressor.replace("zstd", "zlib"), _ZLIB_LEVEL)
        self._flash = Flash(device)
        self.capacity = self.room()
        self._futile = 2 * device.geometry.size  # a collection that has copied so much will never end
        self._inodes: dict[File, _Inode] = {}
        self._now = 0.0
        self._buffer_due = math.inf
        self._thread_time = 0.0  # that has passed since the thread's last step
        self._thread_is_signalled = False
        self._preload(root, start)
        if self.room() <= 0:
            raise NoRoom
        if start is Start.MIXED:
            garbage = min(_MIXED_GARBAGE, self.room() / self.capacity)
            self._flash = Flash(device)
            with self._flash.leaving_garbage(garbage):
                self._preload(root, start)

    @property
    def erases(self) -> float:
        return self._flash.written / self._flash.erase_size

    def room(self) -> int:
        return self._flash.room()

    def wait(self, seconds: float) -> None:
        end = self._now + seconds
        self._answer_signal()
        if self._buffer_due <= end:
            self._run_thread(self._buffer_due)
            self._buffer_due = math.inf
            if self._flash.buffered:
                self._flash.set_clock(by_timer=True)
                self._fill_page(next(reversed(self._flash.buffered)).account or self.account)
                self._answer_signal()
        self._run_thread(end)

    def create(self, directory: File, name: bytes, file: File) -> None:
        self._inodes[file] = _Inode()
        self._change(file, _ATTRIBUTES, INODE_HEADER + len(file.target), INODE_SUMMARY)
        self._bind(directory, name)

    def link(self, directory: File, name: bytes, file: File) -> None:
        self._bind(directory, name)

    def remove(self, directory: File, name: bytes, file: File) -> None:
        self._forget_if_deleted(file)
        self._bind(directory, name, deletes=True)

    def rename(
        self, directory: File, name: bytes, new_directory: File, new_name: bytes, replaced: File | None
    ) -> None:
        if replaced:
            self._forget_if_deleted(replaced)
        self._bind(new_directory, new_name)
        self._bind(directory, name, deletes=True)

    def exchange(self, directory: File, name: bytes, other_directory: File, other_name: bytes) -> None:
        self._bind(directory, name)
        self._bind(other_directory, other_name)

    def write(self, file: File, offset: int, data: bytes, old_size: int) -> None:
        """[jffs2_write_end] A write that reaches the end of a block writes all of the block."""
        index, start = divmod(offset, BLOCK)
        end = start + len(data)
        if offset > old_size:  # a node for the hole
            self.set_attributes(file)
        self._make_room()
        before = self._flash.written
        self._write_range(file, index, 0 if end == BLOCK else start & ~3, end)
        self._charge(file, before)

    def resize(self, file: File, old_size: int) -> None:
        pieces = self._inodes[file].pieces
        for index in [index for index in pieces if (index + 1) * BLOCK > file.size]:
            self._replace(pieces[index], max(0, file.size - index * BLOCK), BLOCK, None)
            if not pieces[index]:
                del pieces[index]
        self.set_attributes(file)

    def set_attributes(self, file: File) -> None:
        self._change(file, _ATTRIBUTES, INODE_HEADER + len(file.target), INODE_SUMMARY)

    def set_xattr(self, file: File, name: bytes, value: bytes | None) -> None:
        self._change(file, b"/" + name, _XATTR_HEADERS + len(name) + len(value or b""), INODE_SUMMARY)

    def fsync(self, file: File, data_only: bool) -> None:
        if file in self._flash.buffered:
            self._flash.set_clock()
            self._fill_page(self.account)

    def sync(self) -> None:
        self._buffer_due = math.inf
        self.costs[self.account] += self._flash.pad()

    def write_back(self, file: File) -> None:
        """There is no cache."""

    # Nodes

    def _preload(self, root: File, start: Start) -> None:
        for file in root.inodes():
            self._inodes[file] = _Inode()
            if start is Start.WRITTEN or not file.blocks:
                self._record(file, _ATTRIBUTES, INODE_HEADER + len(file.target), INODE_SUMMARY)
            for name in file.entries:
                self._record(file, name, _NAME_HEADER + len(name), _NAME_SUMMARY + len(name))
            for index, data in file.blocks.items():
                self._write_range(file, index, 0, len(data))

    def _bind(self, directory: File, name: bytes, *, deletes: bool = False) -> None:
        self._change(directory, name, _NAME_HEADER + len(name), _NAME_SUMMARY + len(name), deletes)

    def _change(self, file: File, key: bytes, size: int, summary: int, deletes: bool = False) -> None:
        self._make_room()
        before = self._flash.written
        old = self._inodes[file].records.get(key)
        self._record(file, key, size, summary, old.block if deletes and old else None)
        self._charge(file, before)

    def _charge(self, file: File, before: int) -> None:
        """For a write of the program's own, which also starts the buffer's timer."""
        self.costs[self.account] += self._flash.written - before
        if self._flash.note_buffered(file):
            self._buffer_due = min(self._buffer_due, self._now + _BUFFER_TIMEOUT)

    def _record(
        self, file: File, key: bytes, size: int, summary: int, hides: EraseBlock | None = None
    ) -> None:
        self._flash.reserve(size, summary)
        self._drop_record(file, key)
        record = self._inodes[file].records[key] = _Record(size, None, file, key, summary, hides)
        self._flash.add(record, summary)

    def _drop_record(self, file: File, key: bytes) -> None:
        if old := self._inodes[file].records.pop(key, None):
            self._flash.obsolete(old)

    def _write_range(self, file: File, index: int, start: int, end: int) -> None:
        """[jffs2_write_inode_range] What does not fit in the erase block goes on in the next."""
        data = file.blocks.get(index, b"").ljust(end, b"\0")
        pieces = self._inodes[file].pieces.setdefault(index, [])
        while start < end:
            room = self._flash.reserve(INODE_HEADER + SHORTEST_DATA, INODE_SUMMARY) - INODE_HEADER
            size = min(end - start, self._compressor.size(data[start:end], file.account))
            stop = end
            if size > room:
                size, stop = room, start + room
            is_whole = start == 0 and stop >= min(BLOCK, file.size - index * BLOCK)
            node = _Data(INODE_HEADER + size, None, file, index, is_whole)
            self._flash.add(node, INODE_SUMMARY)
            self._replace(pieces, start, stop, node)
            start = stop
        self._drop_record(file, _ATTRIBUTES)

    def _replace(
        self, pieces: list[tuple[int, int, _Data]], start: int, end: int, node: _Data | None
    ) -> None:
        """Put a node, or nothing, in the place of a range of a block."""
        new = [(start, end, node)] if node else []
        if not pieces or pieces[-1][1] <= start:
            if pieces:
                pieces[-1][2].is_whole = False
            pieces += new
            return
        before = [(low, min(high, start), old) for low, high, old in pieces if low < start]
        after = [(max(low, end), high, old) for low, high, old in pieces if high > end]
        kept = {old for _, _, old in before + after}
        for _, _, old in pieces:
            old.is_whole = False
            if old not in kept:
                self._flash.obsolete(old)
        pieces[:] = before + new + after

    def _forget_if_deleted(self, file: File) -> None:
        if not file.links:
            inode = self._inodes.pop(file)
            for record in inode.records.values():
                self._flash.obsolete(record)
            for pieces in inode.pieces.values():
                for _, _, node in pieces:
                    self._flash.obsolete(node)

    # Garbage collection

    def _make_room(self) -> None:
        self._answer_signal()
        before = self._flash.written
        while self._flash.is_short_of_blocks():
            self._flash.set_clock()
            if self._flash.written - before > self._futile or not self._collect_node():
                raise NoRoom

    def _fill_page(self, account: str) -> None:
        """[jffs2_flush_wbuf_gc]"""
        before = self._flash.written
        while self._flash.buffered:
            if not self._collect_node():
                self._flash.pad()
        self.costs[account] += self._flash.written - before

    def _run_thread(self, until: float) -> None:
        self._thread_time += until - self._now
        self._now = until
        before = self._flash.written
        while self._thread_time >= _THREAD_PERIOD and self._flash.wakes_thread():
            self._flash.set_clock()
            if self._flash.written - before > self._futile or not self._collect_node():
                break
            self._answer_signal()
            self._thread_time -= _THREAD_PERIOD
        self._thread_time %= _THREAD_PERIOD

    def _answer_signal(self) -> None:
        """[jffs2_erase_succeeded] An erase signals the thread, which collects a node, needed or not."""
        while self._thread_is_signalled:
            self._thread_is_signalled = False
            self._collect_node()

    def _collect_node(self) -> bool:
        """[jffs2_garbage_collect_pass] False if there is no erase block to collect."""
        if not self._flash.choose_victim():
            return False
        node = self._flash.next_live_node()
        if node is None:
            self._thread_is_signalled = True
        elif isinstance(node, _Data):
            self._move_data(node)
        elif isinstance(node, _Record):
            # The record of a deletion is needed as long as the name's older node is on flash.
            if node.hides and (node.hides.is_erased or node.hides is node.block):
                self._drop_record(node.file, node.key)
            else:
                self._record(node.file, node.key, node.size, node.summary, node.hides)
        return True

    def _move_data(self, node: _Data) -> None:
        pieces = self._inodes[node.file].pieces[node.index]
        # [jffs2_garbage_collect_pristine] It asks for as much room in the summary as the node itself takes.
        if node.is_whole and self._flash.reserve(INODE_HEADER + SHORTEST_DATA, node.size) >= node.size:
            self._flash.obsolete(node)
            self._flash.add(node, INODE_SUMMARY)
            return
        # [jffs2_garbage_collect_dnode] The pieces of the block are merged, but for a first or last one
        # that lies in a clean erase block.
        start, first_end, first = pieces[0]
        last_start, end, last = pieces[-1]
        if first is not node and self._flash.is_clean(first):
            start = first_end
        if last is not node and end == BLOCK and self._flash.is_clean(last):
            end = last_start
        self._write_range(node.file, node.index, start, end)
