"""Makes any number of file operations all or nothing, on a full volume and across a power cut.

The operations first run against a rehearsal: a store that reads from the real one, but keeps what is written
in RAM. So whether the result fits is known before a page is programmed. One transaction then applies it.

A transaction needs all of its erase blocks free at once, which garbage collection cannot promise for a large
one. So there the blocks of new files go ahead of it in small transactions, as those of orphans. After a power
cut the next mount deletes them, as it does any orphan. The last transaction gives them their names.
"""

import errno
from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from heapq import merge
from itertools import groupby

from ..errors import WornOut
from ..files.batch import Value
from ..files.filesystem import Filesystem, Options
from ..files.growth import growth
from ..files.records import BLOCK, DATA_ITEM, INODE_ITEM, ORPHANS, Inode
from ..files.sharing import DELETES_ON_A_FULL_VOLUME
from ..files.writeback import BATCH_SHARE, ROOM_KEPT, Claim
from ..store.headroom import Effort
from ..store.records import ITEM_BITS, LAST_INODE, LAST_ITEM
from ..store.store import Deletes, Puts, Store

_UNLIMITED = 1 << 60
_EARLY_BLOCKS = 32  # in one transaction at most, as in one write through FUSE


class NoRoom(OSError):
    """The changes do not fit, so none was made. `needed` is None if it is more than the whole volume."""

    def __init__(self, needed: int | None, free: int) -> None:
        super().__init__(errno.ENOSPC, "the changes do not fit the volume")
        self.needed = needed
        self.free = max(0, free)


class TooManyChanges(OSError):
    """The result would fit, but the volume is too full to get there in one transaction. None was made."""

    def __init__(self) -> None:
        super().__init__(errno.ENOSPC, "the volume is too full for so many changes at once")


@contextmanager
def all_or_nothing(
    fs: Filesystem, options: Options, *, only_deletes: bool = False, only_if_quick: bool = False
) -> Iterator[Filesystem]:
    """Yields a filesystem to change. If the block ends well, all of its changes become durable on `fs`.

    Otherwise nothing is written. What the changes replace still takes its room until they are durable.
    `only_deletes` waives the check for room, as for any deletion. `only_if_quick` raises TooManyChanges
    rather than collect much garbage. Afterwards `fs` may only be closed.
    """
    fs.store.check_writable()
    fs.writeback.drain()
    rehearsal = _Rehearsal(fs, options)
    trial = Filesystem(rehearsal, options)
    try:
        yield trial
        trial.writeback.drain()
    finally:
        trial.writeback.stop()
    _Performance(fs, rehearsal).run(only_deletes, only_if_quick)


class _Rehearsal(Store):
    """A store that shows the real one with changes on top, and never writes to flash.

    `puts` and `deletes` hold the changes. Applied as one transaction, they give the real store this content.
    """

    def __init__(self, fs: Filesystem, options: Options) -> None:
        super().__init__(fs.store.engine, options.store, writable=True)
        self._fs = fs
        self._real = fs.store
        self.puts: dict[int, bytes] = {}
        self.deletes: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)  # key ranges, by inode
        self.accepted = 0
        self._order: list[int] = []  # the keys of `puts`, sorted
        self._size = 0  # of the values of `puts`

    @property
    def available(self) -> int:
        return _UNLIMITED

    def get(self, key: int) -> bytes | None:
        if key in self.puts:
            return self.puts[key]
        return None if self._is_deleted(key) else self._real.get(key)

    def has(self, key: int) -> bool:
        return key in self.puts or (self._real.has(key) and not self._is_deleted(key))

    def keys(self, first: int, last: int) -> Iterator[int]:
        kept = (key for key in self._real.keys(first, last) if not self._is_deleted(key))
        return (key for key, _ in groupby(merge(kept, self._own_keys(first, last))))

    def apply(self, deletes: Deletes, puts: Puts, accepted: int = 0) -> None:
        """Each range must lie within one inode, as those of a batch do."""
        for first, last in deletes:
            span = slice(bisect_left(self._order, first), bisect_left(self._order, last + 1))
            for key in self._order[span]:
                self._size -= len(self.puts.pop(key))
            del self._order[span]
            if next(self._real.keys(first, last), None) is not None:
                self.deletes[first >> ITEM_BITS].append((first, last))
        for key, value in puts:
            if key not in self.puts:
                insort(self._order, key)
            self._size += len(value) - len(self.puts.get(key, b""))
            self.puts[key] = value
        self.accepted += accepted
        if self._size > self._real.capacity:  # stop before it fills the RAM too
            raise NoRoom(None, self._fs.writeback.free)

    def sync(self) -> None:
        """Nothing of a rehearsal is durable."""

    def _is_deleted(self, key: int) -> bool:
        return any(first <= key <= last for first, last in self.deletes.get(key >> ITEM_BITS, ()))

    def _own_keys(self, first: int, last: int) -> Iterator[int]:
        while (at := bisect_left(self._order, first)) < len(self._order) and self._order[at] <= last:
            first = self._order[at] + 1
            yield first - 1


class _Performance:
    """Writes what was rehearsed to the real store."""

    def __init__(self, fs: Filesystem, rehearsal: _Rehearsal) -> None:
        self._fs = fs
        self._store = fs.store
        self._puts = dict(sorted(rehearsal.puts.items()))
        self._deletes = [span for spans in rehearsal.deletes.values() for span in spans]
        self._accepted = rehearsal.accepted

    def run(self, only_deletes: bool, only_if_quick: bool) -> None:
        if not (self._puts or self._deletes):
            return
        cost = self._cost(list(self._puts.items()))
        # So much the store takes in one transaction even when it is full.
        early = self._new_blocks() if cost > ROOM_KEPT else {}
        if not only_deletes:
            self._check_room(cost + sum(map(self._orphan_cost, early)))
        effort = self._effort(early)
        if effort is Effort.TOO_MUCH or (effort is Effort.MUCH and only_if_quick):
            raise TooManyChanges
        try:
            for number, keys in early.items():
                self._write_early(number, keys)
            self._store.apply(self._joined_deletes(), list(self._puts.items()), self._accepted)
        except WornOut:
            if self._store.engine.table.bad > self._store.engine.space.bad_reserve:
                raise
            # It fits by the accounts, but garbage collection could not free so much at once.
            raise TooManyChanges from None
        self._fs.sync()

    def _effort(self, early: dict[int, list[int]]) -> Effort:
        """That of the last transaction, which has all but the blocks that go ahead of it."""
        ahead = {key for keys in early.values() for key in keys}
        puts = [(key, value) for key, value in self._puts.items() if key not in ahead]
        deletes = self._joined_deletes()
        if len(deletes) <= DELETES_ON_A_FULL_VOLUME and self._cost(puts) <= ROOM_KEPT:
            return Effort.LITTLE
        return self._store.effort(deletes, puts, self._cost([(key, self._puts[key]) for key in ahead]))

    def _cost(self, puts: Puts) -> int:
        return sum(len(value) + self._fs.writeback.key_cost for _, value in puts)

    def _orphan_cost(self, number: int) -> int:
        """An orphan's inode and its key in the list count until the last transaction replaces them."""
        return len(self._puts[number << ITEM_BITS | INODE_ITEM]) + 2 * self._fs.writeback.key_cost

    def _check_room(self, cost: int) -> None:
        """A full volume keeps a reserve, which may be borrowed by changes that free as much as they add."""
        free = self._fs.writeback.free
        if cost <= free:
            return
        claim = Claim.OVERWRITE if self._deletes else Claim.NORMAL
        if cost > self._store.available or self._growth() > max(0, free + claim.value):
            raise NoRoom(cost, free)

    def _growth(self) -> int:
        puts: dict[int, Value] = {}
        truncations = []
        for first, last in self._deletes:
            if first == last:
                puts[first] = None
            else:
                truncations.append(first)
        for key, value in self._puts.items():
            puts[key] = self._inode(key >> ITEM_BITS) if key & LAST_ITEM == INODE_ITEM else value
        return growth(self._store, self._fs.chooser, truncations, puts)

    def _new_blocks(self) -> dict[int, list[int]]:
        """The keys of the blocks of each regular file that the real store does not have yet."""
        found = {}
        for number, keys in groupby(self._puts, lambda key: key >> ITEM_BITS):
            blocks = [key for key in keys if key & LAST_ITEM >= DATA_ITEM]
            is_new = not self._store.has(number << ITEM_BITS | INODE_ITEM)
            if blocks and is_new and number != ORPHANS and self._inode(number).is_regular:
                found[number] = blocks
        return found

    def _inode(self, number: int) -> Inode:
        return Inode.decode(number, self._puts[number << ITEM_BITS | INODE_ITEM])

    def _write_early(self, number: int, keys: list[int]) -> None:
        """Store a file's blocks under an orphan that is sound after each transaction."""
        orphan = replace(self._inode(number), nlink=0, xattr_size=0, inline=b"", blocks=0)
        listed = ORPHANS << ITEM_BITS | number
        while orphan.blocks < len(keys):
            # As in the writeback, transactions get smaller as the volume fills up.
            count = max(1, min(_EARLY_BLOCKS, self._store.available // BATCH_SHARE // BLOCK))
            puts = [(key, self._puts.pop(key)) for key in keys[orphan.blocks : orphan.blocks + count]]
            if not orphan.blocks:
                puts.append((listed, b""))
            orphan.blocks = min(len(keys), orphan.blocks + count)
            self._store.apply((), [(number << ITEM_BITS | INODE_ITEM, orphan.encode()), *puts])
        self._deletes.append((listed, listed))

    def _joined_deletes(self) -> list[tuple[int, int]]:
        """As few ranges as can be. mkfs numbers files in the order of the tree, so a subtree is about one."""
        joined: list[tuple[int, int]] = []
        for first, last in sorted(self._deletes):
            if joined and self._is_empty_between(joined[-1][1], first):
                joined[-1] = joined[-1][0], max(last, joined[-1][1])
            else:
                joined.append((first, last))
        return joined

    def _is_empty_between(self, low: int, high: int) -> bool:
        # The store's own keys lie between the last inode and the list of orphans, and `keys` hides them.
        if low >> ITEM_BITS <= LAST_INODE < high >> ITEM_BITS:
            return False
        return next(self._store.keys(low + 1, high - 1), None) is None
