"""Names in directories. A name's hash picks a bucket, and the names of one bucket share a leaf.

A name's position in a listing is its bucket and its slot, so it holds while other names come and go.
"""

import errno
from collections.abc import Callable, Iterator

from ..errors import Damage, refusal
from .records import (
    BUCKET_SLOTS,
    DATA_ITEM,
    MAX_NAME,
    Entry,
    Inode,
    bucket_of,
    decode_bucket,
    encode_bucket,
    is_valid_name,
)
from .writeback import Change, Writeback


def _bucket(source: Writeback | Change, directory: int, item: int) -> list[Entry]:
    value = source.get(directory, item)
    return decode_bucket(value) if isinstance(value, bytes) else []


def find(source: Writeback | Change, directory: Inode, name: bytes) -> Entry | None:
    if not directory.is_directory:
        raise refusal(errno.ENOTDIR)
    if len(name) > MAX_NAME:
        raise refusal(errno.ENAMETOOLONG)
    for entry in _bucket(source, directory.number, bucket_of(name)):
        if entry.name == name:
            return entry
    return None


def bind(change: Change, directory: Inode, name: bytes, target: Inode | None) -> None:
    """Point a name at an inode, or remove it. `directory` is the change's own copy."""
    item = bucket_of(name)
    entries = _bucket(change, directory.number, item)
    others = [entry for entry in entries if entry.name != name]
    if target:
        if not is_valid_name(name):
            raise refusal(errno.EINVAL)
        own = [entry.slot for entry in entries if entry.name == name]
        slots = own or (
            sorted(set(range(BUCKET_SLOTS)) - {entry.slot for entry in entries}) if entries else [0]
        )
        if not slots:
            raise refusal(errno.ENOSPC)
        others.append(Entry(name, target.number, target.mode & 0o170000, slots[0]))
        others.sort(key=lambda entry: entry.slot)
    directory.size = max(0, directory.size + len(others) - len(entries))
    change.puts[directory.number, item] = encode_bucket(others) if others else None


def listing(
    writeback: Writeback, directory: int, position: int, on_damage: Callable[[Damage], None] | None = None
) -> Iterator[tuple[Entry, int]]:
    """The entries from a position on, each with the position after it."""
    for item in writeback.items(directory, DATA_ITEM + position // BUCKET_SLOTS):
        try:
            entries = _bucket(writeback, directory, item)
        except Damage as damage:
            if on_damage is None:
                raise
            on_damage(damage)
            continue
        for entry in entries:
            after = (item - DATA_ITEM) * BUCKET_SLOTS + entry.slot + 1
            if after > position:
                yield entry, after
