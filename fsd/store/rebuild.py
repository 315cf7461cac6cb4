"""Makes a new index from the nodes on flash, when the root pointer, the index or the journal is damaged.

What is left of the newest commit has the last word on its keys. For the rest, and for the groups after it,
the leaf with the highest sequence number wins, unless a later deletion is found.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from contextlib import suppress

from flashsim.nand import Nand

from .. import nodes
from ..errors import Damage, FormatError
from ..nodes import Found
from ..settings import DEFAULT_FANOUT
from ..volume.pages import Pages
from ..volume.record import decode_record
from ..volume.root import Root, chain_blocks
from ..volume.tablenode import BAD, LEAF_SPAN
from .engine import Engine
from .records import LAST_KEY, LOST, Checkpoint, Delete, End, decode_leaf


class _Scan:
    """All valid nodes on the chip, boiled down."""

    def __init__(self, pages: Pages, progress: Callable[[float], None]) -> None:
        self._pages = pages
        self.leaves: dict[int, list[tuple[int, int]]] = {}  # key: the two newest (sequence, location)
        self.deletes: list[Delete] = []
        self.commit: Checkpoint | None = None
        self.last_end = 0
        self.generation = 0  # the highest of any root record
        self.newest: dict[int, int] = {}  # erase block: its highest sequence number
        self.tails: dict[int, tuple[int, bytes | None]] = {}  # erase block: its last programmed page
        self.bad: list[int] = []
        for block in range(pages.geometry.blocks):
            progress(block / pages.geometry.blocks)
            first = block * pages.per_block
            if pages.nand.is_bad(block):
                self.bad.append(block)
            elif any(pages.try_page(page) != pages.erased for page in (first, first + 1)):
                self._add_block(block, pages.read_block(block))

    def _add_block(self, block: int, read: list[bytes | None]) -> None:
        first = block * self._pages.per_block
        for index in (0, 1):
            if (page := read[index]) and (record := decode_record(page, first + index)):
                self.generation = max(self.generation, record.generation)
        last = max((index for index, page in enumerate(read) if page != self._pages.erased), default=0)
        self.tails[block] = first + last, read[last]
        for node in self._pages.scan(read, block * self._pages.erase_size):
            with suppress(Damage):
                self.newest[block] = max(self.newest.get(block, 0), self._add(node))

    def _add(self, node: Found) -> int:
        if node.kind == nodes.LEAF:
            key, sequence, _ = decode_leaf(node.body)
            copies = dict(self.leaves.get(key, ())) | {sequence: node.location}
            self.leaves[key] = sorted(copies.items())[-2:]  # the newest may be of a group that was cut off
            return sequence
        if node.kind == nodes.DELETE:
            self.deletes.append(Delete.decode(node.body))
            return self.deletes[-1].sequence
        if node.kind == nodes.END:
            self.last_end = max(self.last_end, End.decode(node.body).sequence)
        elif node.kind == nodes.COMMIT:
            found = Checkpoint.decode(node.body)
            if self.commit is None or (found.commits, found.sequence) > (
                self.commit.commits,
                self.commit.sequence,
            ):
                self.commit = found
        return 0


class Rebuild:
    """Holds the result in RAM, as an engine that can be read at once. `write` puts it on flash."""

    def __init__(
        self, nand: Nand, barrier: Callable[[], None], progress: Callable[[float], None] = lambda done: None
    ) -> None:
        pages = self._pages = Pages(nand)
        root = Root(pages, barrier)
        try:
            base: Checkpoint | None = Checkpoint.decode(root.load())
        except Damage:
            base, root = None, Root(pages, barrier)
        self._rooted = base is not None
        scan = self._scan = _Scan(pages, progress)
        if not (base or scan.leaves):
            raise FormatError("the chip holds no tncfs volume")
        self._base = base or scan.commit or Checkpoint(DEFAULT_FANOUT)
        highest = max([self._base.sequence, *scan.newest.values()])
        self._whole = max(self._base.sequence, scan.last_end) if base or scan.commit else highest
        self._sources = {block for block, newest in scan.newest.items() if newest > self._base.sequence}
        for block in self._sources:  # a cut may have left these unstable
            if (tail := scan.tails[block][1]) is not None:
                pages.in_ram[scan.tails[block][0]] = tail
        fresh = Checkpoint(
            self._base.fanout, min(highest + 1, 1 << 61), self._base.commits + 1, accepted=self._base.accepted
        )
        self.engine = Engine(pages, root, fresh)
        self._old = Engine(pages, root, self._base)
        self._copy_wear()
        for key, location in sorted(self._choose().items()):
            self.engine.catalog.put(key, location)

    def lose(self, key: int) -> None:
        """Make reads of this key fail, and free its space."""
        self.engine.catalog.put(key, LOST)

    def write(self) -> None:
        engine, table, pages = self.engine, self.engine.table, self._pages
        kept = [block for block in self._sources if table.live(block) != BAD]
        # As long as there is room, leave alone all that another attempt would need.
        wanted = engine.space.commit_blocks(engine.catalog.tnc.dirty_bytes) + chain_blocks(pages.geometry) + 2
        table.settle()
        kept = kept if table.free >= wanted + len(kept) else []
        for block in kept:
            table.hold(block)
        if self._rooted:
            for block in engine.root.blocks:
                table.hold(block)
        else:
            engine.root.create(engine.blocks, self._scan.generation + 1)
        engine.writing = True
        for block in self._sources:
            tail = self._scan.tails.get(block, (0, None))[0] * pages.page_size
            for node in pages.scan_block(block) if tail else ():
                if node.kind == nodes.LEAF and node.end > tail:
                    engine.collector.move(node)
        for block in set(kept) - set(engine.root.blocks):
            table.release(block)
        engine.commit()

    def _copy_wear(self) -> None:
        table, blocks = self.engine.table, self._pages.geometry.blocks
        bad = set(self._scan.bad)
        for first in range(0, blocks, LEAF_SPAN):
            with suppress(Damage):
                for block in range(first, min(first + LEAF_SPAN, blocks)):
                    if self._old.table.live(block) == BAD:
                        bad.add(block)
                    elif erases := self._old.table.erases(block):
                        table.count_erase(block, erases)
        for block in bad:
            table.set_bad(block)
        self._bad = bad

    def _choose(self) -> dict[int, int]:
        scan, since = self._scan, self._base.sequence
        chosen: dict[int, tuple[int, int]] = {}  # key: sequence, location
        gaps: list[tuple[int, int]] = [] if self._base.index_root else [(0, LAST_KEY)]
        for key, location in self._committed(gaps):
            if not self._is_readable(key, location):
                # An older commit may point at a leaf that has moved since.
                copies = [] if self._rooted or location == LOST else scan.leaves.get(key, [])
                location = copies[-1][1] if copies and self._is_readable(key, copies[-1][1]) else LOST
            chosen[key] = since, location
        starts = [first for first, _ in gaps]
        for key, copies in scan.leaves.items():
            sequence, location = max((copy for copy in copies if copy[0] <= self._whole), default=(0, 0))
            gap = bisect_right(starts, key) - 1
            wanted = sequence > since or (gap >= 0 and key <= gaps[gap][1])
            if location and wanted and self._block_of(location) not in self._bad:
                chosen[key] = sequence, location
        keys = sorted(chosen)
        for sequence, first, last in scan.deletes:
            for key in keys[bisect_left(keys, first) : bisect_right(keys, last)]:
                if key in chosen and chosen[key][0] < sequence <= self._whole:
                    del chosen[key]
        return {key: location for key, (_, location) in chosen.items()}

    def _committed(self, gaps: list[tuple[int, int]]) -> Iterator[tuple[int, int]]:
        for visit in self._old.catalog.tnc.walk():
            if visit.damage:
                gaps.append((visit.first, visit.last))
                continue
            self._sources.add(self._block_of(visit.location))
            if not visit.level:
                yield from zip(visit.keys, visit.locations, strict=True)

    def _is_readable(self, key: int, location: int) -> bool:
        try:
            self._old.catalog.read(key, location)
        except Damage:
            return False
        return self._block_of(location) not in self._bad

    def _block_of(self, location: int) -> int:
        return (location >> 16) // self._pages.erase_size
