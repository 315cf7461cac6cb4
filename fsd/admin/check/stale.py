"""Where the index was lost and no census speaks, deleted leaves are found among the live ones.

Every live leaf is there too, so whatever an inode does not account for is dead, and goes without a word.
"""

import stat
from collections.abc import Iterator

from ...files.filesystem import Filesystem
from ...files.records import BLOCK, ORPHANS, ROOT, Entry, Inode, bucket_of
from ...store.rebuild import Rebuild
from ...store.records import ITEM_BITS, LAST_ITEM
from .findings import Fix, delete_items, remove_inode
from .inodes import InodeCheck


def stale_items(fs: Filesystem, rebuild: Rebuild, found: InodeCheck) -> Iterator[Fix]:
    def is_guessed(number: int, item: int) -> bool:
        return rebuild.is_guessed(key := number << ITEM_BITS | item, key) and key not in rebuild.sequences

    for number, items in found.surplus.items():
        yield delete_items(number, [item for item in items if is_guessed(number, item)])
    reached, stack = {ROOT}, [ROOT]
    is_complete = rebuild.gap is None
    while stack:
        number = stack.pop()
        folder, entries = found.inodes.get(number), found.entries.get(number, [])
        guessed = [entry for entry in entries if is_guessed(number, bucket_of(entry.name))]
        dead = {
            entry for entry in guessed if not _is_whole(fs, found.inodes.get(entry.number), entry, number)
        }
        if folder and not rebuild.gap and len(entries) - len(dead) >= folder.size:
            entries = [entry for entry in entries if entry not in dead]
            buckets = {bucket_of(entry.name) for entry in dead} - {bucket_of(entry.name) for entry in entries}
            unreadable = [item for item in found.unreadable.get(number, ()) if is_guessed(number, item)]
            yield delete_items(number, [*buckets, *unreadable])  # those were blocks of an earlier file
        else:
            is_complete = False
        stack += [e.number for e in entries if e.kind == stat.S_IFDIR and e.number not in reached]
        reached.update(entry.number for entry in entries)
    if not is_complete:
        return
    files = [found.inodes[number] for number in reached & found.inodes.keys()]
    reached.update(inode.link for inode in files if inode.shared_blocks)
    orphans = set(fs.writeback.items(ORPHANS, 0))
    yield delete_items(ORPHANS, sorted(orphans))
    for number in {*found.inodes, *found.headless} - reached:
        if number in orphans or rebuild.is_guessed(number << ITEM_BITS, number << ITEM_BITS | LAST_ITEM):
            yield remove_inode(number)


def _is_whole(fs: Filesystem, inode: Inode | None, entry: Entry, parent: int) -> bool:
    if inode is None or not inode.nlink or stat.S_IFMT(inode.mode) != entry.kind:
        return False
    if inode.is_directory:
        return inode.link == parent
    end = -(-inode.size // BLOCK) if inode.is_regular else 0
    return sum(index < end for index in fs.content.indexes(inode)) >= inode.blocks
