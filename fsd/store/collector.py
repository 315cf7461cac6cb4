"""Empties erase blocks by moving what is live in them: for garbage, wear and failing blocks alike.

Moves are not journalled. The old copies stay valid until the next commit, which also frees their blocks.
"""

from .. import nodes
from ..errors import Damage
from ..nodes import Found
from ..volume.heads import Head, ProtectedHead
from ..volume.pages import Pages
from ..volume.table import Table
from .catalog import Catalog
from .records import LOST, decode_index, decode_leaf, is_protected
from .tnc import node_bound

UNLIMITED = 1 << 62


class Collector:
    def __init__(
        self, pages: Pages, table: Table, catalog: Catalog, moved: Head, protected: ProtectedHead
    ) -> None:
        self._pages, self._table, self._catalog = pages, table, catalog
        self._moved, self._protected = moved, protected
        self._tnc = catalog.tnc

    def empty(self, block: int, budget: int = UNLIMITED, one_head: bool = False) -> bool:
        """Move a block's nodes, while the next commit stays under `budget` bytes. False if none moved.

        With `one_head`, leaves go to the commit's erase block too, and count against its budget.
        """
        table, tnc = self._table, self._tnc
        before = table.live(block)
        budget -= min(tnc.height * node_bound(tnc.fanout), self._catalog.index_bytes * 2)
        for node in self._pages.scan_block(block) if before else ():
            if tnc.dirty_bytes + one_head * len(node.body) > budget or not table.live(block):
                return table.live(block) < before
            budget -= self.move(node, one_head)
        if table.live(block):
            self._rescue(block)
        return table.live(block) < before

    def move(self, node: Found, one_head: bool = False) -> int:
        """Move a node if it is live. Returns the bytes that this wrote to the protected head."""
        if node.kind == nodes.LEAF:
            key = decode_leaf(node.body)[0]
            if self._tnc.get(key) == node.location:
                head = self._protected if one_head or is_protected(key) else self._moved
                self._catalog.put(key, head.append(nodes.LEAF, node.body))
                return (node.location & 0xFFFF) * (head is self._protected)
        elif node.kind == nodes.INDEX:
            level, keys, _ = decode_index(node.body)
            self._tnc.rewrite(node.location, level, keys[0])
        elif node.kind == nodes.TABLE:
            self._table.rewrite(node.location, node.body)
        return 0

    def _rescue(self, block: int) -> None:
        """A damaged page hides live nodes from the scan, so search the trees for them."""
        size = self._pages.erase_size
        inside = range(block * size << 16 or LOST + 1, (block + 1) * size << 16)
        hidden = [(nodes.TABLE, 0, node.location) for node in self._table.walk() if node.location in inside]
        for visit in self._tnc.walk():
            if visit.damage:
                raise visit.damage
            if visit.location in inside:
                hidden.append((nodes.INDEX, 0, visit.location))
            if not visit.level:
                branches = zip(visit.keys, visit.locations, strict=True)
                hidden += [(nodes.LEAF, key, location) for key, location in branches if location in inside]
        for kind, key, location in hidden:
            try:
                body = self._pages.node(location, kind, is_protected(key))
            except Damage:
                if kind != nodes.LEAF:
                    raise
                self._catalog.put(key, LOST)
            else:
                self.move(Found(location, kind, body))
        if self._table.live(block):
            raise Damage(f"the block table is wrong about erase block {block}")
