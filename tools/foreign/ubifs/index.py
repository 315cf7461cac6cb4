"""Reads the index of the last commit. What hung below a lost index node is searched for."""

from bisect import bisect_right
from collections.abc import Iterator
from itertools import accumulate

from ..dump import Medium, blocks_of
from . import nodes
from .leaves import Change, Leaves
from .nodes import BRANCH, DATA, INDEX, INDEX_SIZE, INODE, LONGEST, LOW_BITS, LOW_MASK, XATTR, Master

KeyRange = tuple[int, int]  # both ends belong to it
ALL_KEYS = (0, (1 << 64) - 1)
_MAX_LEVELS = 512


def read_index(medium: Medium, leb_size: int, master: Master, leaves: Leaves) -> list[KeyRange]:
    """Fill `leaves`. Returns the ranges of keys whose index nodes are lost."""
    lost: list[KeyRange] = []
    seen: set[int] = set()
    budget, limit = sum(end - start for start, end in medium.extents()), medium.size
    stack = [(master.root_leb * leb_size + master.root_offset, master.root_length, _MAX_LEVELS, *ALL_KEYS)]
    while stack:
        address, length, above, low, high = stack.pop()
        is_new = address not in seen and length <= min(leb_size, budget)
        node = nodes.node_in(medium.read(address, length), longest=length) if is_new else None
        seen.add(address)
        budget -= length * is_new
        count, level = nodes.INDEX_FIELDS.unpack_from(node, 24) if node and len(node) > INDEX_SIZE else (0, 0)
        is_index = node and nodes.kind_of(node) == INDEX and len(node) == INDEX_SIZE + count * BRANCH.size
        if not (node and is_index and count and level < above):
            lost.append((low, high))
            continue
        branches = list(BRANCH.iter_unpack(node[INDEX_SIZE:]))
        if level:
            keys = [low, *(number << 32 | rest for *_, number, rest in branches[1:]), high]
            for at in reversed(range(count)):
                leb, offset, length, _, _ = branches[at]
                stack.append((leb * leb_size + offset, length, level, keys[at], keys[at + 1]))
            continue
        for leb, offset, length, number, rest in branches:
            # When Linux 6.1 removes an xattr from a symlink, it may enter the inode a few bytes too far.
            address, kind = leb * leb_size + offset - offset % 8, rest >> LOW_BITS
            place = address << 16 | length if address < limit and length <= LONGEST else 0
            if kind == DATA:
                leaves.blocks[number].put(rest & LOW_MASK, place)
            elif kind == INODE:
                leaves.inodes[number] = place
            elif kind <= XATTR:
                leaf = nodes.read_leaf(medium, place, number << 32 | rest)
                if leaf and (change := Change.of(leaf, address)):
                    leaves.bind(change)
                else:
                    leaves.unread[number].add(number << 32 | rest)
    return lost


def every_change(medium: Medium, leb_size: int) -> Iterator[Change]:
    """Of each node on the medium, live or not."""
    for leb in blocks_of(medium, leb_size):
        for offset, node in nodes.scan(medium.read(leb * leb_size, leb_size)):
            if node and (change := Change.of(node, leb * leb_size + offset)):
                yield change


def salvage(medium: Medium, leb_size: int, lost: list[KeyRange], leaves: Leaves) -> None:
    """Add the newest node of each key in the lost ranges."""
    lost = sorted(lost)
    lows, highs = [low for low, _ in lost], list(accumulate((high for _, high in lost), max))

    def is_lost(low: int, high: int) -> bool:
        at = bisect_right(lows, high)
        return at > 0 and highs[at - 1] >= low

    found = Leaves()
    changes = every_change(medium, leb_size)
    found.replay(change for change in changes if is_lost(change.key >> 32 << 32, change.key | 0xFFFFFFFF))
    for number, place in found.inodes.items():
        if is_lost(number << 32, number << 32):
            leaves.inodes.setdefault(number, place)
    for number, blocks in found.blocks.items():
        for block, place in zip(blocks.numbers, blocks.places, strict=True):
            if is_lost(key := nodes.make_key(number, DATA, block), key):
                leaves.blocks[number].put(block, place, replace=False)
    for kind, directories in found.names.items():
        for number, names in directories.items():
            for name, bound in names.items():
                if is_lost(bound.key, bound.key):
                    leaves.names[kind][number].setdefault(name, bound)
