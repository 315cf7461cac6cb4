"""The block table: live bytes and erase count of each erase block, in a tree that loads lazily.

It decides when an erase block may be reused. The rule: no block is free while the newest root record leads
to it. A good block is in one of these states:

- Free: it has no live bytes, and may be erased. `hold` makes it held.
- Held: a write head, the journal or the root pointer has it, and erases it before writing. `release` makes it
  used, or pending if empty.
- Used: it has live bytes. The `credit` of its last node makes it pending.
- Pending: it is empty in RAM, but the newest commit may still need it. It is free once a commit that saw it
  empty is durable: `write` notes which those are, and `settle` frees them.

The journal may name a block as its successor while that is pending, if the same commit will free it.

Held and pending blocks are called busy. Only RAM knows of them: on flash, a block is free or used. (The flag
of that name in a root record has nothing to do with them.)
"""

from collections.abc import Callable, Iterator
from typing import Literal

from .. import nodes
from ..errors import Damage
from ..locations import block_of, size_of
from .pages import Pages
from .tablenode import BAD, LEAF_SPAN, NONE, Summary, TableNode, combine, describe, height, identify, span

# A commit drops the table's clean leaves if more are loaded: those of 32,768 erase blocks, about a megabyte
# of RAM.
_CACHED_LEAVES = 512
# A protected node counts for an eighth more, for the parity page and the padding that end each run. The
# format fixes this, since the counts are stored.
_PARITY_DIVISOR = 8

Quality = Literal["least_worn", "most_worn", "emptiest", "coldest"]


def weight(size: int, protected: bool) -> int:
    """Live bytes that a node counts for. A protected node pays its share of the parity pages."""
    return size + size // _PARITY_DIVISOR if protected else size


class Table:
    """Counts what is live in each erase block, and finds blocks by their wear or their fill along one path.

    Every node that is written must be charged, and credited when it dies. The table does that for its own
    nodes. Any call may have to read a node, and raises Damage if that fails or if the counts are impossible.
    """

    def __init__(self, pages: Pages, location: int, count: Callable[["Table"], None] | None = None) -> None:
        """`count` fills a table that was never written, when it is first needed."""
        self._pages = pages
        self._count_all = count
        self._blocks = pages.geometry.blocks
        self._erase_size = pages.erase_size
        self._location = location
        self._root: TableNode | None = None
        # No sound block counts for more, even with the weight of parity.
        self._most_live = 2 * pages.erase_size
        self._leaves: dict[int, TableNode] = {}  # Those that are loaded, by number.
        self._unplaced: list[TableNode] = []  # The dirty nodes, until a commit gives them a location.
        self._busy: set[int] = set()
        self._free: int | None = None  # This and the next are copied from the summary; None when stale.
        self._bad: int | None = None
        self.pending: set[int] = set()
        self.freeing: set[int] = set()  # Those of them that the commit under way does not need.
        self.changed_nodes = 0  # Since the last commit.

    # Questions

    @property
    def free(self) -> int:
        if self._free is None:
            self._free = self.summary().free
        return self._free

    @property
    def bad(self) -> int:
        if self._bad is None:
            self._bad = self.summary().bad
        return self._bad

    def summary(self) -> Summary:
        return self._summary(self._top())

    def live(self, block: int) -> int:
        return self._leaf(block).live[block % LEAF_SPAN]

    def is_busy(self, block: int) -> bool:
        return block in self._busy

    def is_free(self, block: int) -> bool:
        return not self.live(block) and block not in self._busy

    def erases(self, block: int) -> int:
        return self._leaf(block).erases[block % LEAF_SPAN]

    def find(self, quality: Quality) -> int | None:
        """The block that is best by this field of `Summary`. It is never a busy one."""
        field = Summary._fields.index(quality)
        node = self._top()
        best = self._summary(node)[field]
        if best == NONE:
            return None
        while node.level:
            values = [summary[field] for summary in self._child_summaries(node)]
            node = self._child(node, values.index(min(values)))
        for block, (live, erases) in enumerate(zip(node.live, node.erases, strict=True), node.first):
            if block not in self._busy and describe(live, erases)[field] == best:
                return block
        raise Damage("the block table contradicts its own summary")

    def walk(self) -> Iterator[TableNode]:
        """Every node that is stored or loaded, parents first, without filling the cache."""
        stack = [self._top()]
        while stack:
            node = stack.pop()
            yield node
            for index in reversed(range(len(node.children))):
                if child := node.children[index]:
                    stack.append(child)
                elif node.locations[index]:
                    stack.append(self._load(node, index))

    # Changes

    def charge(self, location: int, protected: bool = False) -> None:
        """Count a node as live."""
        self._add(block_of(location, self._erase_size), weight(size_of(location), protected))

    def credit(self, location: int, protected: bool = False) -> None:
        """Count a node as dead."""
        self._add(block_of(location, self._erase_size), -weight(size_of(location), protected))

    def count_erase(self, block: int, erases: int = 1) -> None:
        leaf = self._leaf(block)
        leaf.erases[block % LEAF_SPAN] += erases
        self._change(leaf)

    def set_bad(self, block: int) -> None:
        leaf = self._leaf(block)
        leaf.live[block % LEAF_SPAN] = BAD
        self._bad = self._free = None
        self._busy.discard(block)
        self.pending.discard(block)
        self._change(leaf)

    def hold(self, block: int) -> None:
        """Keep a block from being handed out or collected."""
        self.pending.discard(block)
        self._busy.add(block)
        self._refresh(block)

    def put_back(self, block: int) -> None:
        """End the hold of a free block that nothing has used. It is free again at once."""
        self._busy.discard(block)
        self._refresh(block)

    def release(self, block: int) -> None:
        """End a hold. An empty block is not free yet, because the newest commit may lead to it."""
        if self.live(block):
            self._busy.discard(block)
            self._refresh(block)
        else:
            self.pending.add(block)

    def rewrite(self, location: int, body: bytes) -> None:
        """Have the next commit write this node elsewhere, if it is in use."""
        level, first = identify(body)
        node = self._top()
        while node.level > level and first < self._blocks:
            node = self._child(node, node.index_of(first))
        if node.location == location:
            self._change(node)

    # Commit

    def write(self, reserve: Callable[[int], int], append: Callable[[int, bytes], int]) -> int:
        """Write the dirty nodes, and return the root's location.

        They count themselves, so all get a place from `reserve` before any is encoded.
        """
        placed = []
        while self._unplaced:
            node = self._unplaced.pop()
            node.location = reserve(node.size)
            self.charge(node.location, protected=True)
            placed.append(node)
        for node in sorted(placed, key=lambda node: node.level):
            node.dirty = False
            if parent := node.parent:
                index = parent.index_of(node.first)
                parent.locations[index] = node.location
                parent.stored[index] = combine(node.stored) if node.level else node.sum_blocks(())
        for node in placed:
            if append(nodes.TABLE, node.encode()) != node.location:
                raise AssertionError("a table node missed its planned place")
        # Writing the root record may erase a block, which makes these nodes dirty again. Their own block can
        # then look empty although the record points into it. So only the blocks that are pending now will be
        # freed.
        self.freeing = set(self.pending)
        return self._top().location

    def settle(self) -> None:
        """The commit is durable, so the blocks that were pending when it wrote the table are free."""
        for block in self.pending & self.freeing:
            self._busy.discard(block)
            self._refresh(block)
        self.pending -= self.freeing
        self.freeing = set()
        self.changed_nodes = 0
        if len(self._leaves) > _CACHED_LEAVES:
            self._drop_clean_leaves()

    def _drop_clean_leaves(self) -> None:
        """A leaf with a busy block stays, because its stored summary would count that block as free."""
        needed = {block // LEAF_SPAN for block in self._busy}
        for number, leaf in list(self._leaves.items()):
            if leaf.parent and not leaf.dirty and number not in needed:
                leaf.parent.children[leaf.parent.index_of(leaf.first)] = None
                del self._leaves[number]

    def _add(self, block: int, amount: int) -> None:
        leaf = self._count(block, amount)
        if not leaf.dirty or leaf.summary:  # Otherwise its whole path is dirty and without summaries already.
            self._change(leaf)

    def _count(self, block: int, amount: int) -> TableNode:
        """Change a block's live bytes, and return the leaf, which the caller must mark as changed."""
        leaf = self._leaves.get(block // LEAF_SPAN) or self._leaf(block)
        live = leaf.live[block % LEAF_SPAN] + amount
        if not 0 <= live <= self._most_live:
            raise Damage(f"the block table is wrong about erase block {block}")
        leaf.live[block % LEAF_SPAN] = live
        if not live and block not in self._busy:
            self._busy.add(block)
            self.pending.add(block)
        return leaf

    def _change(self, changed: TableNode) -> None:
        """Mark a path dirty. The old copies die, which dirties the leaves that count them."""
        work = [changed]
        while work:
            node: TableNode | None = work.pop()
            while node:
                node.summary = None
                if not node.dirty:
                    node.dirty = True
                    self.changed_nodes += 1
                    self._unplaced.append(node)
                    if old := node.location:
                        node.location = 0
                        freed = weight(size_of(old), protected=True)
                        work.append(self._count(block_of(old, self._erase_size), -freed))
                node = node.parent

    def _refresh(self, block: int) -> None:
        """Drop the summaries above a block that has become busy, or is no longer."""
        self._free = None
        node: TableNode | None = self._leaf(block)
        while node:
            node.summary = None
            node = node.parent

    def _summary(self, node: TableNode) -> Summary:
        if node.summary is None:
            node.summary = combine(self._child_summaries(node)) if node.level else node.sum_blocks(self._busy)
        return node.summary

    def _child_summaries(self, node: TableNode) -> list[Summary]:
        pairs = zip(node.children, node.stored, strict=True)
        return [self._summary(child) if child else stored for child, stored in pairs]

    def _top(self) -> TableNode:
        if self._root is None:
            self._root = self._fill(TableNode(height(self._blocks), 0, self._blocks, None), self._location)
            if self._count_all:
                try:
                    self._count_all(self)
                except Damage:
                    # Otherwise half a count would pass for the table at the next call.
                    self._root = None
                    self._leaves = {}
                    self._unplaced = []
                    raise
        return self._root

    def _leaf(self, block: int) -> TableNode:
        node = self._leaves.get(block // LEAF_SPAN)
        if node is None or block >= self._blocks:
            if not 0 <= block < self._blocks:
                raise Damage(f"a node names erase block {block}, which is outside the chip")
            node = self._top()
            while node.level:
                node = self._child(node, node.index_of(block))
            self._leaves[block // LEAF_SPAN] = node
        return node

    def _child(self, node: TableNode, index: int) -> TableNode:
        child = node.children[index] or self._load(node, index)
        node.children[index] = child
        return child

    def _load(self, parent: TableNode, index: int) -> TableNode:
        level = parent.level - 1
        child = TableNode(level, parent.first + index * span(level), self._blocks, parent)
        return self._fill(child, parent.locations[index])

    def _fill(self, node: TableNode, location: int) -> TableNode:
        if location:
            node.decode(self._pages.node(location, nodes.TABLE, protected=True))
            node.location = location
        return node
