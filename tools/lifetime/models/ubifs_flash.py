"""Where UBIFS puts its nodes: write heads, commits and garbage collection. See ubifs.py for what it writes.

A LEB is a logical erase block of UBI. Each one that is taken into use costs one erase.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from fsd.rounding import divide_up, round_up

from ..device import Device, UbifsLayout
from ..files import File
from .base import NoRoom

Key = tuple[File, int | bytes]

INODE_NODE = 160
_NODE_ALIGNMENT = 8
_LARGEST_NODE = 4256
_MASTER_NODE = 512
_LOG_NODE = 64
_HEADS = 3
# An index node has up to 8 branches of 20 bytes behind a header of 28. Splits leave it about 6.
_BRANCHES = 6
_INDEX_NODE = 28 + 20 * _BRANCHES
_FULL_INDEX_NODE = 192  # with all 8, and aligned [max_idx_node_sz]
_LPT_BYTES = 400  # of the table of LEB properties that a commit changes, roughly

_NOR_HEADERS = 128  # bytes of an erase block that UBI takes; on NAND it takes two pages
_UBI_OWN_BLOCKS = 4  # two for the volume table, one for wear levelling, one for atomic changes
_BAD_BLOCK_RESERVE = 20 / 1024  # [CONFIG_MTD_UBI_BEB_LIMIT]
_FIXED_LEBS = 7  # the superblock, and two each for the master node, the LEB properties and the orphans
_FEWEST_LEBS = 17  # [UBIFS_MIN_LEB_CNT]


@dataclass(slots=True, eq=False)
class _Leb:
    nodes: dict[Key, int] = field(default_factory=dict)  # the live ones, with their sizes
    live: int = 0
    end: int = 0  # of what was written


@dataclass(slots=True, eq=False)
class Head:
    """A place where the journal grows, with the buffer for its unfinished page."""

    leb: _Leb | None = None
    buffered: set[File] = field(default_factory=set)
    written_at: float = 0.0
    account: str = ""  # of the last write, which pays for the padding


def kernel_layout(device: Device, lebs: int) -> UbifsLayout:
    """What the kernel makes of an empty volume [create_default_filesystem]."""
    page_size = _NODE_ALIGNMENT if device.is_nor else device.geometry.page_size
    leb_size = device.geometry.erase_size - (_NOR_HEADERS if device.is_nor else 2 * page_size)
    journal_lebs = min(max(lebs * 5 // 100, 5), (32 << 20) // leb_size)
    log_lebs = 2 + divide_up(2 * round_up(_LOG_NODE, page_size) * journal_lebs, leb_size)
    return UbifsLayout(leb_size, lebs, 0, max(journal_lebs - log_lebs, 3) * leb_size, log_lebs)


class Flash:
    """The main area of a volume, and the count of its erases. It adds what each account writes to `costs`."""

    def __init__(self, device: Device, costs: dict[str, float]) -> None:
        blocks = device.geometry.blocks
        lebs = blocks - _UBI_OWN_BLOCKS - (0 if device.is_nor else math.ceil(blocks * _BAD_BLOCK_RESERVE))
        layout = device.ubifs or kernel_layout(device, lebs)
        lebs = min(lebs - layout.other_lebs, layout.most_lebs)
        if lebs < _FEWEST_LEBS:
            raise NoRoom
        self.base, self.data, self._gc = Head(), Head(), Head()
        self.new_keys = 0  # that room was set aside for since the last commit, even if they are gone again
        self._costs = costs
        self._page = _NODE_ALIGNMENT if device.is_nor else device.geometry.page_size
        self._leb_size = layout.leb_size
        self._mean_filling = self._leb_size - _LARGEST_NODE // 2  # the next node is too large for the rest
        self._main_lebs = lebs - _FIXED_LEBS - layout.log_lebs
        # A commit starts in the background at the first size, and writers wait for it at the second.
        self._commit_starts = max(layout.journal_size * 13 // 16, (_HEADS + 1) * self._leb_size + 1)
        self._journal_limit = max(layout.journal_size, (_HEADS + 2) * self._leb_size + 1)
        self._journal_size = 0
        self._journal: dict[_Leb, None] = {}  # LEBs that were written since the last commit
        self._committed: dict[_Leb, None] = {}
        self._shrunk: dict[_Leb, None] = {}  # committed ones that have lost a node, and may be collected
        self._with_tails: list[_Leb] = []  # committed ones with unwritten pages at their ends
        self._places: dict[File, dict[int | bytes, _Leb]] = {}
        self._keys = 0
        self._live = 0
        self._ranks: dict[File, int] = {}  # about where a file's keys are in the index
        self._next_rank = 0
        self._changed: set[Key] = set()  # since the last commit
        self._log_end = 0
        self._filled = 0.0
        self._preloading = _Leb(end=self._leb_size)

    @property
    def erases(self) -> float:
        heads = [head.leb for head in (self.base, self.data, self._gc) if head.leb]
        return self._filled - sum(1 - leb.end / self._leb_size for leb in heads)

    def room(self) -> int:
        return int(self._spare_lebs() * self._mean_filling)

    def promisable(self) -> float:
        """[ubifs_calc_available] It does not count on the end of any LEB, where a node may not fit."""
        return self._spare_lebs() * (self._leb_size - _LARGEST_NODE)

    def preload(self, nodes: Sequence[tuple[Key, int]]) -> None:
        """The nodes of a file that is there from the start."""
        for key, size in nodes:
            size = round_up(size, _NODE_ALIGNMENT)
            if self._preloading.live + size > self._leb_size:
                self._preloading = _Leb(end=self._leb_size)
                self._committed[self._preloading] = None
            self._place(key, size, self._preloading)
        self._next_rank += len(nodes)
        self._changed.clear()

    def append(
        self, head: Head, nodes: Sequence[tuple[Key | None, int]], files: list[File], account: str, now: float
    ) -> None:
        """A node without a key is garbage from the start, as the record of a deletion is."""
        total = sum([round_up(size, _NODE_ALIGNMENT) for _, size in nodes])
        if head.leb is None or head.leb.end + total > self._leb_size:
            self._move_head(head, total)
        leb = head.leb
        assert leb
        for key, size in nodes:
            if key:
                self._place(key, round_up(size, _NODE_ALIGNMENT), leb)
        if leb.end % self._page + total >= self._page:
            head.buffered.clear()
        leb.end += total
        if leb.end % self._page:
            head.buffered.update(files)
        head.written_at = now
        head.account = account
        self._costs[account] += total

    def pad(self, head: Head) -> None:
        if head.leb and (padding := -head.leb.end % self._page):
            head.leb.end += padding
            if head is not self._gc:
                self._costs[head.account] += padding
        head.buffered.clear()

    def drop(self, key: Key) -> None:
        if leb := self._places.get(key[0], {}).pop(key[1], None):
            size = leb.nodes.pop(key)
            leb.live -= size
            self._live -= size
            self._keys -= 1
            self._changed.add(key)
            if leb in self._committed:
                self._shrunk[leb] = None

    def truncate(self, file: File, blocks: int) -> None:
        for item in list(self._places.get(file, ())):
            if isinstance(item, int) and item >= blocks:
                self.drop((file, item))

    def delete(self, file: File) -> None:
        for item in list(self._places.get(file, ())):
            self.drop((file, item))
        self._places.pop(file, None)
        self._ranks.pop(file, None)

    def commit(self, account: str | None = None) -> None:
        """[do_commit] A commit that the program has asked for is charged to its account."""
        heads = self.base, self.data, self._gc
        for head in heads:
            self.pad(head)
        self.new_keys = 0
        if not self._changed:
            return
        written = round_up(self._changed_index_nodes() * _INDEX_NODE, self._page)
        written += 2 * round_up(_MASTER_NODE, self._page) + round_up(_LPT_BYTES, self._page)
        self._filled += 1 + written / self._leb_size  # each commit starts a new LEB of the log
        if account is not None:
            self._costs[account] += self._leb_size + written
        self._log_end = round_up(_LOG_NODE, self._page)
        self._changed.clear()
        open_lebs = [head.leb for head in heads if head.leb and head.leb.end < self._leb_size]
        for head in heads:
            if head.leb not in open_lebs:
                head.leb = None
        for leb in self._journal:
            if leb not in open_lebs:
                self._committed[leb] = self._shrunk[leb] = None
                if leb.end < self._leb_size:
                    self._with_tails.append(leb)
        for leb in [leb for leb in self._shrunk if not leb.live]:
            self._release(leb)
        self._journal = dict.fromkeys(open_lebs)
        self._journal_size = sum(self._leb_size - leb.end for leb in open_lebs)

    def _place(self, key: Key, size: int, leb: _Leb) -> None:
        self.drop(key)
        file, item = key
        if file not in self._places:
            self._places[file] = {}
            self._ranks[file] = self._next_rank
            self._next_rank += 2
        self._places[file][item] = leb
        leb.nodes[key] = size
        leb.live += size
        self._live += size
        self._keys += 1
        self._changed.add(key)

    def _changed_index_nodes(self) -> int:
        """Keys that are near each other share their index nodes, all the way up to the root."""
        positions = set()
        for file, item in self._changed:
            if file in self._ranks:
                # Names are ordered by a hash.
                offset = item if isinstance(item, int) else sum(item) * 31 % (len(file.entries) + 1)
                positions.add(self._ranks[file] + offset)
        count = 0
        covered = 1
        while covered < self._keys:
            covered *= _BRANCHES
            positions = {position // _BRANCHES for position in positions}
            count += min(len(positions), divide_up(self._keys, covered))
        return max(count, 1)

    def _index_lebs(self) -> int:
        """[ubifs_calc_min_idx_lebs] Room for three copies of the index is kept."""
        index_size = self._keys * _INDEX_NODE // (_BRANCHES - 1) + self.new_keys * _FULL_INDEX_NODE
        return max(2, 1 + divide_up(3 * index_size, self._leb_size))

    def _spare_lebs(self) -> float:
        """The LEBs that are kept back are subtracted whole, and so their ends are subtracted twice."""
        kept = (self._index_lebs() + _HEADS + 2) * self._leb_size / (self._leb_size - _LARGEST_NODE)
        return self._main_lebs - kept - self._live / self._mean_filling

    def _empty_lebs(self) -> int:
        """Beside the one that garbage collection keeps for itself."""
        return self._main_lebs - self._index_lebs() - 1 - len(self._committed) - len(self._journal)

    def _move_head(self, head: Head, size: int) -> None:
        """[reserve_space] Inodes and names fill the ends of other LEBs first."""
        self.pad(head)
        leb = self._take_tail(size) if head is self.base else None
        if leb is None and self._empty_lebs() <= 0:
            leb = self._take_tail(size)
            if leb is None:
                self._collect()
        self._add_to_journal(head, leb or _Leb())

    def _take_tail(self, size: int) -> _Leb | None:
        """[ubifs_categorize_lprops] One with more garbage than free space waits for collection."""
        self._with_tails = [
            leb
            for leb in self._with_tails
            if leb in self._committed and leb.end - leb.live <= max(self._leb_size - leb.end, self._page - 1)
        ]
        leb = min(self._with_tails, key=lambda leb: leb.end, default=None)
        if leb is None or leb.end + size > self._leb_size:
            return None
        self._release(leb)
        return leb

    def _add_to_journal(self, head: Head, leb: _Leb) -> None:
        """[ubifs_add_bud_to_log]"""
        if self._journal_size + self._leb_size - leb.end > self._journal_limit:
            self.commit()
        starts_commit = self._journal_size >= self._commit_starts
        entry = round_up(_LOG_NODE, self._page)
        if self._log_end + entry > self._leb_size:
            self._filled += 1
            self._log_end = 0
        self._log_end += entry
        if not leb.end:
            self._filled += 1
        head.leb = leb
        self._journal[leb] = None
        self._journal_size += self._leb_size - leb.end
        if starts_commit:
            self.commit()

    def _collect(self) -> None:
        """[ubifs_garbage_collect] Empty the dirtiest LEBs outside the journal until one is to spare."""
        for _ in range(4 * self._main_lebs):
            if self._empty_lebs() > 0:
                self.pad(self._gc)
                return
            victim = min(self._shrunk, key=lambda leb: leb.live, default=None)
            if victim is None or victim.live > self._leb_size - self._page:
                self.commit()
                continue
            self._release(victim)
            for key, size in list(victim.nodes.items()):
                if self._gc.leb is None or self._gc.leb.end + size > self._leb_size:
                    self.pad(self._gc)
                    self._add_to_journal(self._gc, _Leb())
                assert self._gc.leb
                self._place(key, size, self._gc.leb)
                self._gc.leb.end += size
            self.pad(self.base)
            self.pad(self.data)
        raise NoRoom

    def _release(self, leb: _Leb) -> None:
        del self._committed[leb]
        self._shrunk.pop(leb, None)
