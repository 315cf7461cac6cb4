"""One node of the block table: a leaf describes erase blocks, an inner node sums up its children."""

import struct
from collections.abc import Container, Sequence
from typing import NamedTuple

from ..errors import Damage
from ..nodes import FRAME

LEAF_SPAN = 64
_FANOUT = 32
BAD = NONE = 0xFFFFFFFF  # as live bytes: a bad block; in a summary: there is no such block

_HEAD = struct.Struct("<BI")  # level, first erase block
_CHILD = struct.Struct("<Q6IQ")  # location, summary


class Summary(NamedTuple):
    free: int
    bad: int
    least_worn: int  # the lowest erase count of a free block
    most_worn: int  # NONE minus the highest, so that every search is for a minimum
    emptiest: int  # the fewest live bytes of a used block
    coldest: int  # the lowest erase count of a used block
    erases: int


def span(level: int) -> int:
    return int(LEAF_SPAN * _FANOUT**level)


def height(blocks: int) -> int:
    return next(level for level in range(8) if span(level) >= blocks)


def table_size(blocks: int) -> int:
    """An upper bound on the bytes of a whole table."""
    count = sum(-(-blocks // span(level)) for level in range(height(blocks) + 1))
    return blocks * 8 + count * (FRAME + _HEAD.size + _CHILD.size)


def describe(live: int, erases: int) -> Summary:
    if live == BAD:
        return Summary(0, 1, NONE, NONE, NONE, NONE, 0)
    if live:
        return Summary(0, 0, NONE, NONE, live, erases, erases)
    return Summary(1, 0, erases, NONE - 1 - erases, NONE, NONE, erases)


def combine(parts: Sequence[Summary]) -> Summary:
    free, bad, least_worn, most_worn, emptiest, coldest, erases = zip(*parts, strict=True)
    return Summary(
        sum(free), sum(bad), min(least_worn), min(most_worn), min(emptiest), min(coldest), sum(erases)
    )


class TableNode:
    """A node that was never written has location 0, and stands for new, empty blocks."""

    def __init__(self, level: int, first: int, blocks: int, parent: "TableNode | None") -> None:
        self.level, self.first, self.parent = level, first, parent
        self.count = min(span(level), blocks - first)
        self.location = 0
        self.dirty = False
        self.summary: Summary | None = None  # leaves out busy blocks; None when stale
        self.live = [0] * (0 if level else self.count)
        self.erases = self.live.copy()
        step = span(level - 1) if level else 0
        sizes = [min(step, self.count - at) for at in range(0, self.count, step)] if level else []
        self.locations = [0] * len(sizes)
        self.stored = [describe(0, 0)._replace(free=size) for size in sizes]
        self.children: list[TableNode | None] = [None] * len(sizes)

    @property
    def size(self) -> int:
        return FRAME + _HEAD.size + len(self.live) * 8 + len(self.children) * _CHILD.size

    def sum_blocks(self, busy: Container[int]) -> Summary:
        free, used, fill, bad = [], [NONE], [NONE], 0
        total = 0
        for block, (live, erases) in enumerate(zip(self.live, self.erases, strict=True), self.first):
            if live == BAD:
                bad += 1
                continue
            total += erases
            if block in busy:
                continue
            if live:
                used.append(erases)
                fill.append(live)
            else:
                free.append(erases)
        least, most = min(free, default=NONE), max(free, default=-1)
        return Summary(len(free), bad, least, NONE - 1 - most, min(fill), min(used), total)

    def encode(self) -> bytes:
        head = _HEAD.pack(self.level, self.first)
        if not self.level:
            return head + struct.pack(f"<{2 * self.count}I", *self.live, *self.erases)
        rows = zip(self.locations, self.stored, strict=True)
        return head + b"".join(_CHILD.pack(location, *summary) for location, summary in rows)

    def decode(self, body: bytes) -> None:
        if len(body) + FRAME != self.size or identify(body) != (self.level, self.first):
            raise Damage("a node of the block table is misplaced")
        if self.level:
            rows = list(_CHILD.iter_unpack(body[_HEAD.size :]))
            self.locations = [row[0] for row in rows]
            self.stored = [Summary(*row[1:]) for row in rows]
            if sum(summary.free + summary.bad for summary in self.stored) > self.count:
                raise Damage("the block table counts more erase blocks than there are")
        else:
            numbers = list(struct.unpack_from(f"<{2 * self.count}I", body, _HEAD.size))
            self.live, self.erases = numbers[: self.count], [min(n, 1 << 31) for n in numbers[self.count :]]


def identify(body: bytes) -> tuple[int, int]:
    """The level and the first erase block of an encoded node."""
    if len(body) < _HEAD.size:
        raise Damage("a node of the block table is too short")
    return _HEAD.unpack_from(body)
