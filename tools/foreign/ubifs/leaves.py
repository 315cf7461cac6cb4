"""Where the current node of each key is: first as the index has it, then as the journal changes it."""

from array import array
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

from . import nodes
from .nodes import BLOCK, DATA, INODE, LOW_BITS, LOW_MASK, NAME, TRUNCATION, XATTR


class Name(NamedTuple):
    number: int
    kind: int
    key: int


class Blocks:
    """A file's data nodes. Arrays, since a large dump has millions."""

    __slots__ = ("numbers", "places")

    def __init__(self) -> None:
        self.numbers, self.places = array("I"), array("Q")

    def put(self, number: int, place: int, *, replace: bool = True) -> None:
        at = bisect_left(self.numbers, number)
        if at == len(self.numbers) or self.numbers[at] != number:
            self.numbers.insert(at, number)
            self.places.insert(at, place)
        elif replace:
            self.places[at] = place

    def remove(self, first: int, end: int) -> None:
        span = slice(bisect_left(self.numbers, first), bisect_left(self.numbers, end))
        del self.numbers[span], self.places[span]


class Change(NamedTuple):
    """What a node does to the leaves. Changes sort in the order in which they were made."""

    sequence: int
    place: int
    key: int  # a truncation has the type TRUNCATION here
    size: int  # of an inode, up to the end of a data node, or after a truncation
    other: int  # an inode's links, the size before a truncation, or the inode that a name leads to
    name: bytes = b""

    @classmethod
    def of(cls, node: bytes, address: int) -> "Change | None":
        kind, sequence, place = nodes.kind_of(node), nodes.sequence_of(node), address << 16 | len(node)
        if kind == TRUNCATION:
            number, old, new = nodes.TRUNCATION_FIELDS.unpack_from(node, nodes.HEADER.size)
            return cls(sequence, place, nodes.make_key(number, TRUNCATION), new, old)
        if kind > XATTR or (key := nodes.key_of(node)) >> LOW_BITS & 7 != kind:
            return None
        if kind == INODE:
            fields = nodes.InodeFields.parse(node)
            return cls(sequence, place, key, fields.size, fields.links)
        if kind == DATA:
            size, _ = nodes.DATA_FIELDS.unpack_from(node, nodes.AFTER_KEY)
            return cls(sequence, place, key, (key & LOW_MASK) * BLOCK + min(size, BLOCK), 0)
        target, type_code, length, _ = nodes.NAME_FIELDS.unpack_from(node, nodes.AFTER_KEY)
        return cls(sequence, place, key, type_code, target, node[nodes.NAME_SIZE :][:length])


class Leaves:
    def __init__(self) -> None:
        self.inodes: dict[int, int] = {}
        self.blocks: defaultdict[int, Blocks] = defaultdict(Blocks)
        self.names: dict[int, defaultdict[int, dict[bytes, Name]]] = {
            kind: defaultdict(dict) for kind in (NAME, XATTR)
        }
        self.unread: defaultdict[int, set[int]] = defaultdict(set)
        """By inode, the keys of names whose nodes are not where the index says."""

    def bind(self, change: Change) -> None:
        names = self.names[change.key >> LOW_BITS & 7][change.key >> 32]
        if change.other:
            kind = nodes.KINDS[change.size] if change.size < len(nodes.KINDS) else 0
            names[change.name] = Name(change.other, kind, change.key)
        else:
            names.pop(change.name, None)

    def replay(self, changes: Iterable[Change]) -> dict[int, int]:
        """Apply changes. Returns for each file how far the data reaches that they wrote."""
        changes = sorted(changes)
        # A file that was made without a name has no links at first, and is not deleted by that.
        links = {change.key >> 32: change.other for change in changes if change.key >> LOW_BITS & 7 == INODE}
        reach: dict[int, int] = {}
        for change in changes:
            number, kind = change.key >> 32, change.key >> LOW_BITS & 7
            if kind == DATA:
                self.blocks[number].put(change.key & LOW_MASK, change.place)
                reach[number] = max(reach.get(number, 0), change.size)
            elif kind == TRUNCATION:
                self.blocks[number].remove(-(-change.size // BLOCK), -(-change.other // BLOCK))
                reach[number] = change.size
            elif kind != INODE:
                self.bind(change)
                # Garbage collection may have erased the node that the index still points to.
                self.unread.get(number, set()).discard(change.key)
            elif change.other:
                self.inodes[number] = change.place
            elif not links[number]:
                tables: list[dict[int, Any]] = [self.inodes, self.blocks, self.unread, reach]
                for table in (*tables, *self.names.values()):
                    table.pop(number, None)
        return reach
