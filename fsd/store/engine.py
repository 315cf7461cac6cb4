"""The parts of an open store, and the commit that puts their state on flash.

A commit writes the index and the block table, and then the root pointer. Until then the last commit and
its journal stay whole, so a cut at any point loses nothing that was synced.
"""

from collections.abc import Callable

from flashsim.nand import Nand

from .. import nodes
from ..errors import Damage
from ..volume.blocks import Blocks
from ..volume.heads import Head, ProtectedHead
from ..volume.pages import Pages
from ..volume.root import Root
from ..volume.table import Table
from .catalog import Catalog
from .collector import Collector
from .journal import Journal
from .records import Checkpoint
from .replay import Replayed, replay
from .space import Space


class Engine:
    def __init__(self, pages: Pages, root: Root, checkpoint: Checkpoint) -> None:
        self.pages = pages
        self.root = root
        self.checkpoint = checkpoint
        self.space = Space(pages.geometry, checkpoint.fanout)
        self.table = Table(pages, checkpoint.table_root)
        self.blocks = Blocks(pages, self.table)
        self.journal = Journal(self.blocks)
        self.journal.sequence = checkpoint.sequence
        self.moved = Head(self.blocks)
        self.protected = ProtectedHead(self.blocks)
        self.catalog = Catalog(pages, self.table, self.protected, checkpoint)
        self.collector = Collector(pages, self.table, self.catalog, self.moved, self.protected)
        self.accepted = checkpoint.accepted
        self.writing = False  # the root pointer says that a writer is at work
        self._replayed: Replayed | None = None

    @classmethod
    def open(cls, nand: Nand, barrier: Callable[[], None]) -> "Engine":
        """Find the newest state. This writes nothing."""
        pages = Pages(nand)
        root = Root(pages, barrier)
        engine = cls(pages, root, Checkpoint.decode(root.load()))
        engine._check_heads()
        if not engine.checkpoint.clean:
            engine._replayed = replay(pages, engine.table, engine.catalog, engine.checkpoint)
            engine.accepted += engine._replayed.accepted
        return engine

    @property
    def needs_recovery(self) -> bool:
        return not self.writing and (self._replayed is not None or self.root.needs_rewrite)

    @property
    def replay_cost(self) -> int:
        """Pages that a mount would read, beyond the root pointer, if the power went now."""
        table_node = 2 + 1300 // self.pages.page_size
        tail = 2 * self.pages.per_block
        return self.journal.pages + self.catalog.replay_reads + self.table.changed_nodes * table_node + tail

    def start_writing(self) -> None:
        """Settle which root pointer counts, and recover from a cut. No other write may come before."""
        for block in self.root.blocks:
            self.table.hold(block)
        checkpoint = self.checkpoint = self.checkpoint._replace(clean=0)
        if self._replayed is None:
            checkpoint = self.checkpoint = self._without_spoilt_heads(checkpoint)
            self.journal.resume_from(checkpoint)
            self.moved.resume(checkpoint.moved_head)
            self.protected.resume(checkpoint.protected_head)
        self.root.write(checkpoint.encode(), self.blocks)
        self.writing = True
        if replayed := self._replayed:
            # No head goes on in its old block, and the number of a dropped group is not used again.
            self.journal.sequence = replayed.sequence + 1
            for leaf in replayed.doubtful:
                self.collector.move(leaf)
            for block in replayed.blocks:
                if block not in self.root.blocks:  # an earlier recovery may have taken the last successor
                    self.table.release(block)
            if replayed.blocks:
                self.commit()
            self._replayed = None

    def close_heads_in(self, block: int) -> None:
        for head in (self.journal, self.moved, self.protected):
            if head.block == block:
                head.close()

    def commit(self, clean: bool = False) -> None:
        pages, table, catalog = self.pages, self.table, self.catalog
        emptied: set[int] = set()
        while True:
            while failed := pages.failed - emptied:
                for block in failed:
                    self.close_heads_in(block)
                    self.collector.empty(block)
                    table.set_bad(block)
                emptied |= failed
            self.journal.prepare_commit()
            self.moved.flush()
            index = catalog.tnc.commit()
            checkpoint = Checkpoint(
                catalog.tnc.fanout,
                self.journal.sequence,
                self.checkpoint.commits + 1,
                index,
                table.write(self.protected.reserve, self.protected.append),
                catalog.leaves,
                catalog.leaf_bytes,
                catalog.index_bytes,
                self.accepted,
            )
            self.protected.append(nodes.COMMIT, checkpoint.encode())
            self.protected.flush()
            if pages.failed <= emptied:
                break
        self.checkpoint = self.journal.restart(checkpoint)._replace(
            clean=int(clean), moved_head=self.moved.position, protected_head=self.protected.position
        )
        self.root.write(self.checkpoint.encode(), self.blocks)
        for block in emptied:
            pages.nand.mark_bad(block)
            pages.forget(block)
        table.settle()
        catalog.replay_reads = 0

    def _without_spoilt_heads(self, checkpoint: Checkpoint) -> Checkpoint:
        """A head goes on only where the chip is still erased. Otherwise it starts a new block."""
        pages = self.pages

        def is_spoilt(address: int) -> bool:
            bad = pages.nand.is_bad(address // pages.erase_size)
            return bad or pages.try_page(address // pages.page_size) != pages.erased

        block, offset = checkpoint.journal_block - 1, checkpoint.journal_offset
        starts = [checkpoint.journal_successor * pages.erase_size]
        starts += [block * pages.erase_size + offset] * (offset < pages.erase_size)
        if block >= 0 and any(map(is_spoilt, starts)):
            checkpoint = checkpoint._replace(journal_block=0)
        if checkpoint.moved_head and is_spoilt(checkpoint.moved_head - 1):
            checkpoint = checkpoint._replace(moved_head=0)
        if checkpoint.protected_head and is_spoilt(checkpoint.protected_head - 1):
            checkpoint = checkpoint._replace(protected_head=0)
        return checkpoint

    def _check_heads(self) -> None:
        checkpoint, geometry = self.checkpoint, self.pages.geometry
        addresses = [head - 1 for head in (checkpoint.moved_head, checkpoint.protected_head) if head]
        blocks = [address // geometry.erase_size for address in addresses] + self.root.blocks
        if checkpoint.journal_block:
            blocks += [checkpoint.journal_block - 1, checkpoint.journal_successor]
        if (
            max(blocks) >= geometry.blocks
            or len(set(blocks)) < len(blocks)
            or checkpoint.journal_offset > geometry.erase_size
            or any(address % geometry.page_size for address in [*addresses, checkpoint.journal_offset])
        ):
            raise Damage("the root pointer names impossible places")
