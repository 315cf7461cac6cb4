"""Finds the largest files during a survey, and their names after it. RAM grows only with the directories."""

import heapq
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from fsd.admin.inspection import ITEM_BITS, LAST_ITEM
from fsd.errors import Damage
from fsd.files.filesystem import Filesystem
from fsd.files.records import DATA_ITEM, ROOT, XATTR_ITEM, Inode, decode_block, decode_bucket

from ...base.progress import Progress
from ..figures import coder_slots

_SHOWN = 15


@dataclass
class LargeFile:
    inode: Inode
    path: bytes | None = None  # None if no name leads to it
    raw: Counter[str] = field(default_factory=Counter)  # bytes, by coder
    stored: int = 0
    damaged: bool = False


class Ranking:
    def __init__(self, fs: Filesystem) -> None:
        self._fs = fs
        self._coders = coder_slots(fs)
        self._heap: list[tuple[int, int, LargeFile]] = []
        self._inode: Inode | None = None
        self._file: LargeFile | None = None
        self._unread: list[tuple[int, int]] = []  # inodes with leaves that a survey skips, and the last item
        self._blocks: Counter[int] = Counter()  # that were found, by inode number
        self.damaged_nodes = 0  # among those leaves

    def add(self, inode: Inode, slot: int, length: int, stored: int) -> None:
        if inode is not self._inode:
            self._inode, self._file = inode, None
            if inode.is_directory or inode.xattr_size:
                self._unread.append((inode.number, LAST_ITEM if inode.is_directory else DATA_ITEM - 1))
            full = len(self._heap) == _SHOWN
            if inode.is_regular and inode.size > (self._heap[0][0] if full else 0):
                self._file = LargeFile(inode)
                push = heapq.heapreplace if full else heapq.heappush
                push(self._heap, (inode.size, -inode.number, self._file))
        if self._file:
            self._count(self._file, slot, length, stored)

    def finish(self, progress: Progress) -> list[LargeFile]:
        """The largest first."""
        files = [file for _, _, file in sorted(self._heap, reverse=True)]
        names = self._names({file.inode.number for file in files}, progress)
        for file in files:
            file.path = _path(file.inode.number, names)
            if file.inode.shared_blocks:
                self._count_shared(file)
            file.damaged |= self._blocks[file.inode.number] < file.inode.blocks
        return files

    def _count(self, file: LargeFile, slot: int, length: int, stored: int) -> None:
        if length:
            file.raw[self._coders[slot]] += length
            file.stored += stored
            self._blocks[file.inode.number] += 1

    def _count_shared(self, file: LargeFile) -> None:
        inode, store = file.inode, self._fs.store
        own, shared = (number << ITEM_BITS | DATA_ITEM for number in (inode.number, inode.link))
        for key in store.keys(shared, shared + inode.shared_blocks - 1):
            if store.has(own + key - shared) or (inode.inline and key == shared):
                continue
            try:
                slot, length, payload = decode_block(store.get(key) or b"\0")
                self._count(file, slot, length, len(payload))
            except (Damage, IndexError):
                file.damaged = True

    def _names(self, files: set[int], progress: Progress) -> dict[int, tuple[int, bytes]]:
        """The parent and one name of these files and of each directory."""
        wanted = files | {number for number, last in self._unread if last == LAST_ITEM}
        names: dict[int, tuple[int, bytes]] = {}
        for key in self._unread_keys(progress):
            try:
                value = self._fs.store.get(key) or b""
                for entry in decode_bucket(value) if key & LAST_ITEM >= DATA_ITEM else ():
                    if entry.number in wanted:
                        names.setdefault(entry.number, (key >> ITEM_BITS, entry.name))
            except Damage:
                self.damaged_nodes += 1
        return names

    def _unread_keys(self, progress: Progress) -> Iterator[int]:
        for done, (number, last) in enumerate(self._unread):
            progress("naming", done / len(self._unread))
            yield from self._fs.store.keys(number << ITEM_BITS | XATTR_ITEM, number << ITEM_BITS | last)


def _path(number: int, names: dict[int, tuple[int, bytes]]) -> bytes | None:
    parts: dict[int, bytes] = {}
    while number in names and number not in parts:  # a crafted image may hold a cycle
        parts[number] = names[number][1]
        number = names[number][0]
    return b"/".join([b"" if number == ROOT else b"?", *reversed(parts.values())]) if parts else None
