"""Reads the journal after a power cut, and applies its whole groups to the index.

Only the last page that was programmed can be torn. A gap before it is damage: carrying on would give a
state that never existed, and stopping would drop synced data unnoticed.
"""

from dataclasses import dataclass, field

from .. import nodes
from ..errors import Damage
from ..nodes import Found
from ..volume.pages import Pages
from ..volume.table import Table
from .catalog import Catalog
from .records import Checkpoint, Delete, End, Link, decode_leaf, sequence_of


@dataclass
class Replayed:
    sequence: int
    accepted: int = 0
    blocks: list[int] = field(default_factory=list)  # held, so that a second replay finds the same
    doubtful: list[Found] = field(default_factory=list)  # leaves that touch the last page


class _Replay:
    def __init__(self, pages: Pages, table: Table, catalog: Catalog, checkpoint: Checkpoint) -> None:
        self._pages, self._table, self._catalog = pages, table, catalog
        self._group: list[Found] = []
        self._leaves: list[Found] = []
        self.result = Replayed(checkpoint.sequence)

    def run(self, block: int, offset: int, successor: int) -> None:
        pages = self._pages
        self._hold(block)
        address = block * pages.erase_size + offset
        read = pages.read_block(block, offset // pages.page_size)
        while True:
            self._hold(successor)
            found = pages.scan(read, address)
            taken, end = self._take(found, address)
            # A link in the last page may be one that an earlier recovery could not read. That recovery
            # was free to write to the successor, which the journal cannot have reached.
            is_last = len(self.result.blocks) > 2 and all(page == pages.erased for page in read[1:])
            following = [] if is_last else pages.read_block(successor)
            if all(page == pages.erased for page in following):
                break
            first = successor * pages.erase_size
            start = pages.scan(following[:1], first)[:1]
            if not start or start[0].kind != nodes.LINK or start[0].address != first:
                if any(page != pages.erased for page in following[1:]):
                    raise _broken(first)
                if taken < len(found):
                    raise _broken(end)
                return
            link = Link.decode(start[0].body)
            left = link.previous_end in (end, -(-end // pages.page_size) * pages.page_size)
            if taken < len(found) or not left or link.sequence != self.result.sequence + 1:
                raise _broken(end)
            read, address, successor = following, first, link.successor
        programmed = [index for index, page in enumerate(read) if page != pages.erased]
        if programmed:
            last = address + programmed[-1] * pages.page_size
            lost_page = any(page is None for page in read[: programmed[-1]])
            if lost_page or (taken < len(found) and found[taken].address <= last):
                raise _broken(end)
            if (data := read[programmed[-1]]) is not None:
                pages.in_ram[last // pages.page_size] = data
            self.result.doubtful = [leaf for leaf in self._leaves if 0 < leaf.end - last <= pages.page_size]

    def _hold(self, block: int) -> None:
        if block in self.result.blocks:
            raise Damage("the journal runs in a circle")
        self._table.hold(block)
        self.result.blocks.append(block)

    def _take(self, found: list[Found], end: int) -> tuple[int, int]:
        """Accept nodes up to the first gap. Returns how many, and where they end."""
        page_size = self._pages.page_size
        self._leaves = []
        padded = False
        for count, node in enumerate(found):
            # Padding follows only the end of a group, and fills the page.
            if node.address != end and not (padded and node.address == -(-end // page_size) * page_size):
                return count, end
            if node.kind != nodes.LINK and not self._accept(node):
                return count, end
            end, padded = node.end, node.kind == nodes.END
        return len(found), end

    def _accept(self, node: Found) -> bool:
        expected = self.result.sequence + 1
        if sequence_of(node) != expected:
            return False
        if node.kind == nodes.END:
            self._apply()
            self.result.sequence = expected
            self.result.accepted += min(End.decode(node.body).accepted, 1 << 40)
        else:
            self._group.append(node)
        return True

    def _apply(self) -> None:
        for node in self._group:
            if node.kind == nodes.LEAF:
                self._catalog.put(decode_leaf(node.body)[0], node.location)
                self._leaves.append(node)
            else:
                self._catalog.delete(*Delete.decode(node.body)[1:])
        self._group = []


def _broken(address: int) -> Damage:
    return Damage(f"the journal is damaged at {address:#x}")


def replay(pages: Pages, table: Table, catalog: Catalog, checkpoint: Checkpoint) -> Replayed:
    state = _Replay(pages, table, catalog, checkpoint)
    if checkpoint.journal_block:
        state.run(checkpoint.journal_block - 1, checkpoint.journal_offset, checkpoint.journal_successor)
    return state.result
