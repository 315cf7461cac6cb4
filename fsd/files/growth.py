"""What a change adds to the store, less what it replaces. It decides only when the worst case does not fit.

A leaf that is written again can grow although its content does not: its sequence number and an inode's
times are varints. That is not counted here. `CREEP` bytes are held back for it with each key instead.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from compressors import Chooser

from ..errors import Damage
from ..store.records import ITEM_BITS, LAST_ITEM
from ..store.store import Store
from .batch import Plain, Value, compress_now
from .records import Inode

CREEP = 10  # a file has two keys or more; a sequence number grows by 4 bytes, and a write's times by 16


def growth(
    store: Store,
    chooser: Chooser,
    truncations: Iterable[int],
    puts: Mapping[int, Value],
) -> int:
    """In the bytes of `Store.available`. Exact if it is positive. All earlier changes must be stored.

    `puts` is by key. A truncation is a key, which is deleted with all later ones of its inode.
    """
    blocks = [(key & LAST_ITEM, value) for key, value in puts.items() if isinstance(value, Plain)]
    compress_now(chooser, blocks)
    per_key, total = store.leaf_cost + CREEP, 0
    for key, value in puts.items():
        old = _stored(store, key)
        if isinstance(value, Inode):
            was = value if old is None else Inode.decode(key >> ITEM_BITS, old)
            value = replace(value, mtime=was.mtime, ctime=was.ctime, atime=was.atime).encode()
        new = value.stored if isinstance(value, Plain) else value
        total += (0 if new is None else len(new) + per_key) - (0 if old is None else len(old) + per_key)
    for first in truncations:
        for key in store.keys(first, first | LAST_ITEM):
            if total <= 0:
                break
            if key not in puts:
                total -= len(_stored(store, key) or b"")
    return total


def _stored(store: Store, key: int) -> bytes | None:
    try:
        return store.get(key)
    except Damage:
        return b""  # it may take no space
