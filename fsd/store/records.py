"""The bodies of the store's nodes.

A key is `group << 32 | item`; the layer above makes a group of each inode. Leaves of group 0 are protected
by parity, like the index.
"""

from array import array
from typing import NamedTuple

from .. import nodes
from .._varint import pack, pack_branches, unpack, unpack_branches
from ..errors import Damage

ITEM_BITS = 32
LAST_ITEM = (1 << ITEM_BITS) - 1
LAST_KEY = (1 << 64) - 1
MAX_VALUE = 4200
FANOUTS = range(4, 257)
MAX_LEVEL = 48

LOST = 1  # the location of a leaf that was destroyed: reading it fails, and it takes no space


def is_protected(key: int) -> bool:
    return key <= LAST_ITEM


def encode_leaf(key: int, sequence: int, value: bytes) -> bytes:
    return pack(key >> ITEM_BITS, key & LAST_ITEM, sequence) + value


def decode_leaf(body: bytes) -> tuple[int, int, bytes]:
    """Key, sequence number and value."""
    group, item, sequence, end = unpack(body, 3)
    if (group | item) > LAST_ITEM or len(body) - end > MAX_VALUE:
        raise Damage("a leaf has an impossible key or size")
    return group << ITEM_BITS | item, sequence, body[end:]


def encode_index(level: int, keys: "array[int]", locations: "array[int]") -> bytes:
    return bytes([level]) + pack_branches(keys, locations)


def decode_index(body: bytes) -> "tuple[int, array[int], array[int]]":
    if len(body) < 2 or body[0] > MAX_LEVEL:
        raise Damage("an index node is empty or impossibly high")
    return body[0], *unpack_branches(body, 1)


class Delete(NamedTuple):
    """Removes a range of keys, before the leaves of its group are added."""

    sequence: int
    first: int
    last: int

    def encode(self) -> bytes:
        return pack(self.sequence, self.first >> ITEM_BITS, self.first & LAST_ITEM, self.last - self.first)

    @classmethod
    def decode(cls, body: bytes) -> "Delete":
        sequence, group, item, extent, _ = unpack(body, 4)
        first = min(group << ITEM_BITS | item, LAST_KEY)
        return cls(sequence, first, min(first + extent, LAST_KEY))


class End(NamedTuple):
    """Makes a group count."""

    sequence: int
    accepted: int  # bytes that users wrote in it

    def encode(self) -> bytes:
        return pack(*self)

    @classmethod
    def decode(cls, body: bytes) -> "End":
        return cls(*unpack(body, 2)[:2])


def sequence_of(node: nodes.Found) -> int | None:
    """The number of the group that a node belongs to, if it is of a kind that does."""
    if node.kind == nodes.LEAF:
        return decode_leaf(node.body)[1]
    return unpack(node.body, 1)[0] if node.kind in (nodes.DELETE, nodes.END) else None


class Link(NamedTuple):
    """Starts each erase block of the journal."""

    sequence: int  # of the group that is being written
    previous_end: int  # the address at which the journal left the block before
    successor: int  # the erase block that comes next, already erased

    def encode(self) -> bytes:
        return pack(*self)

    @classmethod
    def decode(cls, body: bytes) -> "Link":
        return cls(*unpack(body, 3)[:3])


class Checkpoint(NamedTuple):
    """The state at a commit: the root pointer's payload, and the body of a commit node."""

    fanout: int
    sequence: int = 0  # of the last group
    commits: int = 0
    index_root: int = 0  # a location
    table_root: int = 0
    leaves: int = 0
    leaf_bytes: int = 0
    index_bytes: int = 0
    accepted: int = 0  # bytes that users wrote over the volume's life
    clean: int = 0  # 1 if nothing was written after this: the heads may go on where they are
    journal_block: int = 0  # plus one; 0 for no journal
    journal_offset: int = 0
    journal_successor: int = 0
    moved_head: int = 0  # as Head.position gives it
    protected_head: int = 0

    def encode(self) -> bytes:
        return pack(*self)

    @classmethod
    def decode(cls, body: bytes) -> "Checkpoint":
        numbers = unpack(body, len(cls._fields))[:-1]
        if numbers[0] not in FANOUTS or max(numbers) >> 62:
            raise Damage("the root pointer holds impossible numbers")
        return cls(*numbers)
