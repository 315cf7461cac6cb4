"""Gathers operations into batches, compresses them on other threads, and hands them to the store in order.

Reads see the batches on top of the store. An operation is prepared aside as a Change and then joins a batch
whole, so one that fails leaves no trace. Space is checked at that point, for the worst case.

If that does not fit, a small change is judged by its growth instead. The reserve is for its new copy while
the old one still counts, so the store is never asked for more than it says is available.
"""

import enum
import errno
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from heapq import merge

from compressors import Chooser

from ..errors import Damage, refusal
from ..nodes import MAX_NODE
from ..store.records import ITEM_BITS, LAST_ITEM
from ..store.store import Store
from .batch import Batch, Plain, Value, size_bound
from .growth import CREEP, growth
from .records import BLOCK, INODE_ITEM, ORPHANS, Entry, Inode, decode_bucket

ROOM_KEPT = 3 * MAX_NODE
_CACHED_INODES = 30_000
_CACHED_BUCKETS = 30_000
_FIRST_ORPHAN = ORPHANS << ITEM_BITS
_QUEUE = 4  # batches that may wait for their compression
_KEY_WORK = 256  # a key counts as this many bytes towards a full batch, to keep each pause short
# A full batch is long enough to spread a transaction's fixed costs, and short enough for a brief pause.
_BATCH_PAGES = 256
_BATCH_BYTES = 1 << 20
# A batch takes at most one part in this many of the free space. Near full, a larger transaction would need
# more garbage collected at once than there may be.
BATCH_SHARE = 8


class Claim(enum.Enum):
    """The bytes of the reserve that a change may keep. Room to replace one block is always left."""

    NORMAL = 0
    OVERWRITE = MAX_NODE  # its blocks may compress a little worse than those that they replace
    RESERVE = MAX_NODE * 3 // 2  # names and attributes: it replaces about as much as it adds
    ALWAYS = -1  # it only frees, and is never refused


class Change:
    """One operation. Its own reads see its own puts."""

    __slots__ = ("_writeback", "accepted", "follow_ups", "puts", "truncations")

    def __init__(self, writeback: "Writeback") -> None:
        self._writeback = writeback
        self.truncations: list[tuple[int, int]] = []
        self.puts: dict[tuple[int, int], Value] = {}
        self.accepted = 0
        self.follow_ups: list[Callable[[], None]] = []  # called once the change has been accepted

    def get(self, number: int, item: int) -> Value:
        if (number, item) in self.puts:
            return self.puts[number, item]
        return self._writeback.get(number, item)

    def bucket(self, number: int, item: int) -> Sequence[Entry]:
        if (number, item) in self.puts:
            return _entries_of(self.puts[number, item])
        return self._writeback.bucket(number, item)

    def edit(self, number: int) -> Inode:
        """A copy of the inode that becomes the inode, with whatever is done to it."""
        inode = self.puts.get((number, INODE_ITEM))
        if not isinstance(inode, Inode):
            inode = self.puts[number, INODE_ITEM] = self._writeback.inode(number).copy()
        return inode

    def add(self, inode: Inode) -> None:
        self.puts[inode.number, INODE_ITEM] = inode

    def remove(self, number: int) -> None:
        self.puts.pop((number, INODE_ITEM), None)
        self.truncations.append((number, INODE_ITEM))


class Writeback:
    """The store as it will be once every accepted change has reached it.

    A change that `submit` accepts is sure to fit, and is seen by every later read. Changes reach the store in
    order, several to a transaction. Nothing else may change the store's keys, since inodes and names are
    cached here. Only the compression runs on other threads.
    """

    def __init__(self, store: Store, chooser: Chooser, *, threads: int = 0, eager: bool = False) -> None:
        """With `eager`, each operation goes to flash alone and at once."""
        self.store = store
        self.key_cost = store.leaf_cost + CREEP
        self._chooser = chooser
        self._workers = ThreadPoolExecutor(threads, "compress") if threads else None
        self._eager = eager
        self._open = Batch()
        self._batches = deque([self._open])  # newest first
        self._inodes: dict[int, Inode] = {}
        self._buckets: dict[int, dict[int, Sequence[Entry]]] = {}  # by directory and item
        self._buckets_read = 0  # since that cache was last emptied
        self._largest = min(_BATCH_PAGES * store.page_size, _BATCH_BYTES)
        self._room: int | None = None  # free bytes, without the open batch
        self.changes = 0
        self.stored = 0  # batches

    @property
    def free(self) -> int:
        """Bytes that are sure to fit, if each key counts for its value plus `key_cost`."""
        if self._room is None:
            queued = sum(self._cost(batch) for batch in self._batches if batch is not self._open)
            creep = CREEP * self.store.leaves
            self._room = self.store.available - ROOM_KEPT - creep - queued
        return self._room - self._cost(self._open)

    @property
    def queued(self) -> int:
        """Batches that are closed, but not in the store yet."""
        return len(self._batches) - 1

    def get(self, number: int, item: int) -> Value:
        for batch in self._batches:
            items = batch.puts.get(number)
            if items and item in items:
                return items[item]
            if item >= batch.truncations.get(number, LAST_ITEM + 1):
                return None
        return self.store.get(number << ITEM_BITS | item)

    def has(self, number: int, item: int) -> bool:
        """Like `get`, without reading the value from flash."""
        for batch in self._batches:
            items = batch.puts.get(number)
            if items and item in items:
                return items[item] is not None
            if item >= batch.truncations.get(number, LAST_ITEM + 1):
                return False
        return self.store.has(number << ITEM_BITS | item)

    def items(self, number: int, first: int, last: int = LAST_ITEM) -> Iterator[int]:
        """The items of an inode that exist, in order."""
        changed: dict[int, bool] = {}
        for batch in self._batches:
            for item, value in batch.puts.get(number, {}).items():
                if first <= item <= last:
                    changed.setdefault(item, value is not None)
            last = min(last, batch.truncations.get(number, LAST_ITEM + 1) - 1)
        base = number << ITEM_BITS
        keys = self.store.keys(base + first, base + last)
        stored = (key - base for key in keys if key - base not in changed)
        return iter(merge(stored, sorted(item for item in changed if changed[item]))) if changed else stored

    def inode(self, number: int) -> Inode:
        inode = self._inodes.get(number)
        if inode is None:
            value = self.get(number, INODE_ITEM)
            inode = Inode.decode(number, value) if isinstance(value, bytes) else value  # type: ignore[assignment]
            if inode is None:
                raise Damage(f"inode {number} is missing")
            self._remember(inode)
        return inode

    def bucket(self, number: int, item: int) -> Sequence[Entry]:
        """The names in one bucket of a directory. Listing, finding and removing a name all read the same."""
        cached = self._buckets.get(number)
        if cached and item in cached:
            return cached[item]
        entries = _entries_of(self.get(number, item))
        if self._buckets_read >= _CACHED_BUCKETS:
            self._buckets.clear()
            self._buckets_read = 0
        self._buckets.setdefault(number, {})[item] = entries
        self._buckets_read += 1
        return entries

    def submit(self, change: Change, claim: Claim = Claim.NORMAL) -> None:
        """Accept the whole change, or refuse it and keep none of it."""
        self.store.check_writable()
        sizes = list(map(size_bound, change.puts.values()))
        size, free = sum(sizes), self.free
        batch = self._open
        if batch.keys and _work(batch) + size > min(self._largest, free // BATCH_SHARE):
            self.close_batch()
        cost = size + len(sizes) * self.key_cost
        if cost > free // 2 and claim is not Claim.ALWAYS:  # so near the limit, only exact figures will do
            self._require_room(change, claim, cost)
        batch = self._open
        for number, first in change.truncations:
            batch.truncate(number, first)
            self._inodes.pop(number, None)
            self._buckets.pop(number, None)
        for ((number, item), value), size in zip(change.puts.items(), sizes, strict=True):
            batch.put(number, item, value, size)
            if isinstance(value, Inode):
                self._remember(value)
            elif number in self._buckets:
                self._buckets[number].pop(item, None)
        batch.accepted += change.accepted
        self.changes += 1
        for follow_up in change.follow_ups:
            follow_up()
        if self._eager:
            self.sync()

    def _require_room(self, change: Change, claim: Claim, cost: int) -> None:
        """Raise unless the change fits. `cost` is its worst case."""
        self.drain()
        if cost <= self.free + claim.value:
            return
        fits_in_reserve = cost <= min(ROOM_KEPT, self.store.available)
        if not (fits_in_reserve and self.has_room(change, claim)):
            self.store.check_spares()
            raise refusal(errno.ENOSPC)

    def takes_block(self) -> bool:
        """Whether a block and its inode can join the open batch, with nothing to decide."""
        if self._eager or self.store.frozen or self._room is None:
            return False
        # With twice the space that a full batch needs, the open one cannot have used up the difference.
        is_far_from_full = self._largest < self._room // (2 * BATCH_SHARE)
        return is_far_from_full and _work(self._open) + ROOM_KEPT < self._largest

    def submit_block(self, inode: Inode, item: int, data: bytes) -> None:
        """Like `submit`, if `takes_block`. The inode must have been read just now."""
        batch, number = self._open, inode.number
        batch.put(number, INODE_ITEM, inode, size_bound(inode))
        batch.put(number, item, Plain(data), BLOCK + 1)
        batch.accepted += BLOCK
        self._inodes[number] = inode
        self.changes += 1

    def has_room(self, change: Change, claim: Claim) -> bool:
        """Whether the volume can hold the change's result. This is slow."""
        self.drain()
        truncations = [number << ITEM_BITS | first for number, first in change.truncations]
        puts = {number << ITEM_BITS | item: value for (number, item), value in change.puts.items()}
        added = growth(self.store, self._chooser, truncations, puts)
        return added <= max(0, self.free + claim.value)

    def close_batch(self) -> None:
        """Start compressing what has gathered."""
        if self._open.keys and not self.store.frozen:
            self._open.compress(self._chooser, self._workers)
            self._open = Batch()
            self._batches.appendleft(self._open)
            self._room = None
            while self.queued > (_QUEUE if self._workers else 0):
                self.store_oldest()

    def unfinished(self) -> Future[None] | None:
        """A job that `store_oldest` would wait for."""
        return next((job for job in reversed(self._batches[-1].jobs) if not job.done()), None)

    def store_oldest(self) -> None:
        # The batch goes only after the store has it, so that it can still be read if that fails.
        batch = self._batches[-1]
        deletes, puts = batch.as_transaction()
        deletes = [keys for keys in deletes if not self._is_unstored_orphan(*keys)]
        self.store.apply(deletes, puts, batch.accepted)
        self._batches.pop()
        self.stored += 1
        self._room = None

    def drain(self) -> None:
        self.close_batch()
        while self.queued:
            self.store_oldest()

    def sync(self) -> None:
        self.drain()
        if self._open.keys:
            self.store.check_writable()
        self.store.sync()

    def stop(self) -> None:
        if self._workers:
            self._workers.shutdown(cancel_futures=True)

    def _is_unstored_orphan(self, first: int, last: int) -> bool:
        """Through a mount, each deleted file is an orphan for a moment, which rarely outlasts its batch."""
        return first >= _FIRST_ORPHAN and first == last and not self.store.has(first)

    def _cost(self, batch: Batch) -> int:
        return batch.size + batch.keys * self.key_cost

    def _remember(self, inode: Inode) -> None:
        if len(self._inodes) >= _CACHED_INODES:
            self._inodes.clear()
        self._inodes[inode.number] = inode


def _work(batch: Batch) -> int:
    """How full a batch is, in bytes."""
    return batch.size + batch.keys * _KEY_WORK


def _entries_of(bucket: Value) -> Sequence[Entry]:
    return decode_bucket(bucket) if isinstance(bucket, bytes) else ()
