"""The leaves that a user can still reach, which is what a copy of a volume must hold.

A volume can hold more than that: files that were deleted while open before a power cut, and shared blocks
that no file reads any more.
"""

from collections import defaultdict
from collections.abc import Iterator

from compressors import Chooser

from ..files.records import DATA_ITEM, INODE_ITEM, ORPHANS, SHARED_MODE, Inode
from ..files.sharing import shared_file, stored_inodes
from ..files.superblock import missing_copy
from ..files.writeback import Writeback
from ..store.records import ITEM_BITS, LAST_KEY
from ..store.store import Store


class LiveLeaves:
    """The store's leaves as they would be after all that is dead has been freed. The store is not changed.

    It can be iterated several times. It gives keys in order, each with its value, or with None if the value
    is known to be lost.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._view = Writeback(store, Chooser([], "size"))
        self._dead_inodes: set[int] = set()
        self._dead_keys: set[int] = set()
        self._edited: dict[int, bytes] = {}
        self._find_dead()

    def __iter__(self) -> Iterator[tuple[int, bytes | None]]:
        store = self._store
        additions = missing_copy(store)
        for key in store.keys(0, LAST_KEY):
            while additions and additions[0][0] < key:
                yield additions.pop(0)
            if not self._is_live(key):
                continue
            if store.is_lost(key):
                yield key, None
            else:
                yield key, self._edited.get(key) or store.get(key)

    def _is_live(self, key: int) -> bool:
        return key >> ITEM_BITS not in self._dead_inodes and key not in self._dead_keys

    def _find_dead(self) -> None:
        orphans = set(self._view.items(ORPHANS, 0))
        shared_inodes = []
        sharers = defaultdict(list)
        for inode in stored_inodes(self._view):
            if inode.mode == SHARED_MODE:
                shared_inodes.append(inode)
            elif inode.number in orphans and not inode.nlink:
                self._dead_inodes.add(inode.number)
                self._dead_keys.add(ORPHANS << ITEM_BITS | inode.number)
            if inode.is_regular and inode.shared_blocks:
                sharers[inode.link].append(inode.number)
        for shared in shared_inodes:
            self._trim(shared, sharers[shared.number])

    def _trim(self, shared: Inode, sharers: list[int]) -> None:
        """Leave of a shared inode what its living sharers read."""
        living = [number for number in sharers if number not in self._dead_inodes]
        edited = shared.copy()
        edited.nlink -= len(sharers) - len(living)
        if edited.nlink <= 0:
            self._dead_inodes.add(shared.number)
            return
        if file := shared_file(self._view, edited, living):
            unused = file.unused()
            self._dead_keys.update(shared.number << ITEM_BITS | DATA_ITEM + index for index in unused)
            edited.blocks = max(0, edited.blocks - len(unused))
        if edited != shared:
            self._edited[shared.number << ITEM_BITS | INODE_ITEM] = edited.encode()
