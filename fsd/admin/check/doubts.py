"""What a rebuilt volume cannot vouch for, although it may look sound.

A file that may be a mix of versions goes to lost+found. One that is whole, but may be an older version or a
deleted one, stays where it is, and is named.
"""

from collections.abc import Iterator
from itertools import islice

from ...files.filesystem import Filesystem
from ...files.records import BLOCK, DATA_ITEM, ROOT, SHARED_MODE, Inode, bucket_of, decode_block
from ...files.writeback import Change
from ...store.rebuild import Rebuild
from ...store.records import ITEM_BITS, LAST_ITEM
from .findings import Finding, Fix, Remark
from .inodes import InodeCheck
from .links import LinkCheck

_MOST_HOLES = 4096  # that are made to read as errors
_OLDER = "some files may be older than they were, or missing, and deleted ones may be back"


def caveats(rebuild: Rebuild) -> Iterator[Remark]:
    gap = rebuild.gap
    if gap and (gap.after[0], gap.after[1] >> ITEM_BITS) != (gap.before[0], gap.before[1] >> ITEM_BITS):
        yield Remark(f"the lost part of the journal was the only record of which files changed: {_OLDER}")
    if rebuild.may_be_older:
        yield Remark(f"the lost part of the index may have been the only record of some changes: {_OLDER}")


def doubts(fs: Filesystem, rebuild: Rebuild, found: InodeCheck, links: LinkCheck) -> Iterator[Finding]:
    gap = rebuild.gap
    # Only a file that was written beside or after the gap can hold both newer and older leaves.
    active = {key >> ITEM_BITS for key in rebuild.substitutes}
    if gap:
        active |= {key >> ITEM_BITS for key, at in rebuild.sequences.items() if (at, key) > gap.after}
        active.add(gap.after[1] >> ITEM_BITS)
    for number, inode in found.inodes.items():
        first = number << ITEM_BITS
        if not (gap or number in active or rebuild.is_guessed(first, first + LAST_ITEM)):
            continue
        is_mixed = number in active and any(
            key in rebuild.substitutes or (gap and gap.may_have_changed(key, rebuild.sequence_of(key)))
            for key in fs.store.keys(first, first + LAST_ITEM)
        )
        if inode.is_directory:
            yield from _names(inode, is_mixed, rebuild, found, links)
        elif inode.is_regular:
            yield from _file(fs, inode, is_mixed, rebuild, links)
        elif is_mixed and inode.mode != SHARED_MODE:
            yield Finding(number, "its attributes may be older than they were", is_loss=True)


def _names(
    folder: Inode, is_mixed: bool, rebuild: Rebuild, found: InodeCheck, links: LinkCheck
) -> Iterator[Finding]:
    number, entries = folder.number, found.entries[folder.number]
    if is_mixed or len(entries) < folder.size:
        yield Finding(number, "some of its names may be lost, or back after they were deleted", is_loss=True)
    if len(entries) > folder.size:
        prefix = b"" if number == ROOT else links.paths(number)[0]
        keys = {entry.name: number << ITEM_BITS | bucket_of(entry.name) for entry in entries}
        newest = rebuild.sequences.get(number << ITEM_BITS)
        names = [name for name, key in keys.items() if newest is None or rebuild.sequences.get(key) != newest]
        text = f"{len(entries) - folder.size:,} of these names were deleted, and nothing on flash says which"
        yield Finding(number, text, is_loss=True, paths=tuple(prefix + b"/" + name for name in sorted(names)))


def _file(
    fs: Filesystem, inode: Inode, is_mixed: bool, rebuild: Rebuild, links: LinkCheck
) -> Iterator[Finding]:
    indexes = list(fs.content.indexes(inode))
    size, end = inode.size, -(-inode.size // BLOCK)
    if not is_mixed and len(indexes) == inode.blocks and all(index < end for index in indexes[-1:]):
        return
    if indexes and indexes[-1] >= end - 1:  # its inode may be older than its blocks
        size = max(size, indexes[-1] * BLOCK + _length(fs, inode, indexes[-1]))
    holes = []
    if len(indexes) < inode.blocks:
        present = set(indexes)
        missing = (index for index in range(end) if index not in present)
        holes = [DATA_ITEM + index for index in islice(missing, _MOST_HOLES)]
    text = f"it may mix older and newer blocks; a repair puts it in /lost+found/#{inode.number}"
    if inode.nlink:
        yield Finding(inode.number, text, _set_aside(inode.number, size, links), tuple(holes), is_loss=True)


def _length(fs: Filesystem, inode: Inode, index: int) -> int:
    try:
        value = fs.content.stored(inode, index)
        return decode_block(value)[1] if isinstance(value, bytes) else 0
    except OSError:
        return 1


def _set_aside(number: int, size: int, links: LinkCheck) -> Fix:
    def fix(change: Change) -> None:
        links.adopt(number)(change)
        change.edit(number).size = size

    return fix
