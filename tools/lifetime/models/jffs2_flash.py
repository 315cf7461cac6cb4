"""Where JFFS2 puts its nodes, and which erase block it collects. See jffs2.py for what it writes.

Each erase block ends with a summary of its nodes [CONFIG_JFFS2_SUMMARY]. That is live until the block is
collected, so a block is never erased without being chosen.
"""

import random
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from fsd.rounding import divide_up, round_up

from ..device import Device
from ..files import File
from .base import NoRoom

INODE_HEADER = 68
INODE_SUMMARY = 18
SHORTEST_DATA = 128  # [JFFS2_MIN_DATA_LEN]
_SUMMARY_FRAME = 40
_CLEAN_MARKER = 12  # on NAND it is in the spare area
_DIRTY = INODE_HEADER + SHORTEST_DATA  # an erase block with more garbage than this is dirty [ISDIRTY]
# Of 128 choices, so many go to a very dirty block and so many to a dirty one. The last two go to a clean
# block, and that is all the wear levelling that JFFS2 has [jffs2_find_gc_block].
_VERY_DIRTY_CHOICES, _DIRTY_CHOICES, _CHOICES = 110, 16, 128


@dataclass(slots=True, eq=False)
class Node:
    size: int
    block: "EraseBlock | None"  # None once it is obsolete


@dataclass(slots=True, eq=False)
class EraseBlock:
    """One filling of an erase block."""

    end: int
    nodes: deque[Node] = field(default_factory=deque)
    garbage: int = 0
    summary: int = _SUMMARY_FRAME
    queue: "dict[EraseBlock, None] | None" = None  # that it waits in
    is_erased: bool = False


class Flash:
    """The erase blocks of a partition, with one write head for everything."""

    def __init__(self, device: Device) -> None:
        geometry = device.geometry
        self.erase_size = geometry.erase_size
        self.written = 0  # bytes, with all that was skipped
        self.buffered: dict[File, None] = {}  # files that the program has written to the unfinished page
        self._page = 4 if device.is_nor else geometry.page_size
        self._start = _CLEAN_MARKER if device.is_nor else 0
        self._blocks = geometry.blocks
        # [jffs2_calc_trigger_levels]
        self._reserve = 2 + divide_up(geometry.size // 50 + 100 * self._blocks, self.erase_size)
        self._least_garbage = self.erase_size + geometry.size // 100
        self._free = self._blocks - 1
        self._live = 0
        self._garbage = 0  # in blocks that are full
        self._head = EraseBlock(self._start)
        self._first_garbage = 0
        self._victim: EraseBlock | None = None
        self._clean: dict[EraseBlock, None] = {}  # each queue has the oldest first
        self._dirty: dict[EraseBlock, None] = {}
        self._very_dirty: dict[EraseBlock, None] = {}
        self._random = random.Random(0)
        self._clock = 0  # [jiffies % 128]

    def room(self) -> int:
        return (self._blocks - self._reserve) * self.erase_size - self._least_garbage - self._live

    @contextmanager
    def leaving_garbage(self, part: float) -> Iterator[None]:
        """Each erase block that is begun meanwhile has this part of garbage."""
        self._first_garbage = int(part * self.erase_size) & ~3
        yield
        self._first_garbage = 0

    def reserve(self, size: int, summary: int) -> int:
        """[jffs2_do_reserve_space] Makes the head have room for `size` bytes, and says how much it has."""
        if self._room_in_head(summary) < round_up(size, 4):
            self._close_head()
        return self._room_in_head(summary)

    def add(self, node: Node, summary: int) -> None:
        node.size = round_up(node.size, 4)
        node.block = self._head
        self._head.nodes.append(node)
        self._head.summary += summary
        self._live += node.size + INODE_SUMMARY
        self._advance(node.size)

    def note_buffered(self, file: File) -> bool:
        """Whether the last write has left something of the file in the buffer."""
        if self._head.end % self._page:
            self.buffered[file] = None
        return bool(self.buffered)

    def pad(self) -> int:
        padding = -self._head.end % self._page
        self._head.garbage += padding
        self._advance(padding)
        self.buffered.clear()
        return padding

    def obsolete(self, node: Node) -> None:
        if not (block := node.block):
            return
        node.block = None
        block.garbage += node.size
        self._live -= node.size + INODE_SUMMARY
        if block is not self._head:
            self._garbage += node.size
            if block is not self._victim:
                self._enqueue(block)

    def is_clean(self, node: Node) -> bool:
        return node.block is not None and node.block is not self._victim and node.block.garbage <= _DIRTY

    def is_short_of_blocks(self) -> bool:
        """[jffs2_reserve_space] Whether a writer must collect garbage first."""
        if self._free >= self._reserve:
            return False
        if self._garbage < self._least_garbage:
            raise NoRoom
        return True

    def wakes_thread(self) -> bool:
        """[jffs2_thread_should_wake]"""
        is_short = self._free <= self._reserve and self._garbage > self._least_garbage
        return is_short or len(self._very_dirty) > self._reserve

    def set_clock(self, *, by_timer: bool = False) -> None:
        """The low bits of the clock choose the victims until the next call.

        They are as good as random, but a timer of several seconds fires only at multiples of 64 ticks.
        So the write buffer's timer always takes a very dirty block, if there is one.
        """
        self._clock = 0 if by_timer else self._random.randrange(_CHOICES)

    def choose_victim(self) -> bool:
        """False if no erase block is being collected, and none can be."""
        if self._victim is None:
            queues = [self._clean, self._dirty, self._very_dirty]
            if self._clock < _VERY_DIRTY_CHOICES + _DIRTY_CHOICES:
                queues.insert(0, self._dirty)
            if self._clock < _VERY_DIRTY_CHOICES:
                queues.insert(0, self._very_dirty)
            if queue := next(filter(None, queues), None):
                self._victim = next(iter(queue))
                del queue[self._victim]
        return self._victim is not None

    def next_live_node(self) -> Node | None:
        """Of the victim. If it has none left, it is erased."""
        victim = self._victim
        assert victim
        while victim.nodes:
            if victim.nodes[0].block is victim:
                return victim.nodes[0]
            victim.nodes.popleft()
        victim.is_erased = True
        self._garbage -= victim.garbage
        self._free += 1
        self._victim = None
        return None

    def _room_in_head(self, summary: int) -> int:
        return self.erase_size - self._head.end - round_up(self._head.summary + summary, 4)

    def _advance(self, size: int) -> None:
        if self._head.end % self._page + size >= self._page:
            self.buffered.clear()
        self._head.end += size
        self.written += size

    def _close_head(self) -> None:
        if not self._free:
            raise NoRoom
        self.written += self.erase_size - self._head.end + self._start
        self.buffered.clear()
        self._garbage += self._head.garbage
        self._enqueue(self._head)
        self._free -= 1
        self._head = EraseBlock(self._start + self._first_garbage, garbage=self._first_garbage)

    def _enqueue(self, block: EraseBlock) -> None:
        queue = self._clean
        if block.garbage >= self.erase_size // 2:
            queue = self._very_dirty
        elif block.garbage > _DIRTY:
            queue = self._dirty
        if queue is not block.queue:
            if block.queue is not None:
                del block.queue[block]
            queue[block] = None
            block.queue = queue
