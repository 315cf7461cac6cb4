"""The index together with its accounts: every change of one is booked in the other."""

from .. import nodes
from ..errors import Damage
from ..volume.heads import ProtectedHead
from ..volume.pages import Pages
from ..volume.table import Table, weight
from .records import LOST, Checkpoint, decode_leaf, is_protected
from .tnc import Tnc


class Catalog:
    def __init__(self, pages: Pages, table: Table, head: ProtectedHead, checkpoint: Checkpoint) -> None:
        self._pages = pages
        self._table = table
        self._head = head
        self.tnc = Tnc(self, checkpoint.index_root, checkpoint.fanout)
        self.leaves = checkpoint.leaves
        self.leaf_bytes = checkpoint.leaf_bytes
        self.index_bytes = checkpoint.index_bytes
        self.replay_reads = 0  # pages of index that a replay of the changes since the commit would read
        self.index_writes = 0  # nodes, since the volume was opened

    def read(self, key: int, location: int) -> bytes:
        if location == LOST:
            raise Damage("this data was lost with a destroyed page")
        found, _, value = decode_leaf(self._pages.node(location, nodes.LEAF, is_protected(key)))
        if found != key:
            raise Damage(f"the leaf at {location >> 16:#x} belongs to another key")
        return value

    def put(self, key: int, location: int) -> None:
        self.leaves += 1
        if location != LOST:
            protected = is_protected(key)
            self._table.charge(location, protected)
            self.leaf_bytes += weight(location & 0xFFFF, protected)
        if old := self.tnc.put(key, location):
            self._drop(key, old)

    def delete(self, first: int, last: int) -> bool:
        return self.tnc.delete(first, last, self._drop)

    def _drop(self, key: int, location: int) -> None:
        self.leaves -= 1
        if location != LOST:
            protected = is_protected(key)
            self._table.credit(location, protected)
            self.leaf_bytes -= weight(location & 0xFFFF, protected)
        if (self.leaves | self.leaf_bytes) < 0:
            raise Damage("the index holds more than the root pointer counts")

    # The TNC's NodeStorage

    def read_index(self, location: int) -> bytes:
        return self._pages.node(location, nodes.INDEX, protected=True)

    def write_index(self, body: bytes) -> int:
        location = self._head.append(nodes.INDEX, body)
        self._table.charge(location, protected=True)
        self.index_bytes += location & 0xFFFF
        self.index_writes += 1
        return location

    def discard_index(self, location: int) -> None:
        self._table.credit(location, protected=True)
        self.index_bytes = max(0, self.index_bytes - (location & 0xFFFF))
        self.visit_index(location)

    def visit_index(self, location: int) -> None:
        page_size = self._pages.page_size
        self.replay_reads += -(-((location >> 16) % page_size + (location & 0xFFFF)) // page_size)
