"""The parts of an open store, the commit that puts their state on flash, and the recovery from a cut.

A commit writes the index and the block table, and then the root pointer. Until then the last commit and
its journal stay whole, so a cut at any point loses nothing that was synced.
"""

from flashsim.nand import Nand

from .. import nodes
from ..errors import Damage
from ..phases import Phase, during
from ..volume.blocks import Blocks
from ..volume.heads import Head, ProtectedHead
from ..volume.pages import Pages
from ..volume.root import Root
from ..volume.table import Table
from .checkpoint import MOST_HINTS, Checkpoint, aborted_from
from .index import Index
from .journal import Journal
from .loading import decode_checkpoint, read_journal, read_state
from .mover import Mover
from .replay import Replayed
from .space import Space

# A lower bound. An end node alone has 13 bytes or more: a frame of 7, two numbers and a checksum of 4.
_SHORTEST_TRANSACTION = 12
# An inner node of the block table has 32 children of 40 bytes, and 12 bytes around them.
_LARGEST_TABLE_NODE = 1300
# Beside the journal's own pages, a replay looks at two where it starts and at one in the successor.
# One more is the page that a sync has yet to program.
_REPLAY_CHECKS = 4


class Engine:
    """Owns the write heads, the index and the block table of one volume. It decides nothing about timing.

    An engine starts out only reading. `start_writing` must come before any other write.
    """

    def __init__(self, pages: Pages, root: Root, checkpoint: Checkpoint) -> None:
        self.pages = pages
        self.root = root
        self.checkpoint = checkpoint  # That of the newest root record.
        self.space = Space(pages.geometry, checkpoint.fanout)
        lacks_table = checkpoint.index_root and not checkpoint.table_root
        self.table = Table(pages, checkpoint.table_root, self._count_blocks if lacks_table else None)
        self.blocks = Blocks(pages, self.table)
        self.blocks.hints = {block: hint for block, hint in checkpoint.hints if block < pages.geometry.blocks}
        self.journal = Journal(self.blocks)
        self.journal.sequence = checkpoint.sequence
        self.gc_head = Head(self.blocks)
        self.protected_head = ProtectedHead(self.blocks)
        self.index = Index(pages, self.table, self.protected_head, checkpoint)
        self.mover = Mover(self.blocks, self.index, self.gc_head, self.protected_head)
        self.accepted = checkpoint.accepted
        self.writing = False  # The root pointer says that a writer is at work.
        self._replayed: Replayed | None = None  # A journal that is applied in RAM, but not yet committed.

    @classmethod
    def open(cls, nand: Nand) -> "Engine":
        """Find the newest state. This writes nothing."""
        pages = Pages(nand)
        root = Root(pages, lambda payload: cls._blocks_of(pages, payload))
        checkpoint = decode_checkpoint(root.load())
        engine = cls(pages, root, checkpoint)
        if replayed := read_state(pages, root, checkpoint):
            engine._apply(replayed)
        engine.index.claim_hidden_keys()
        return engine

    @classmethod
    def _blocks_of(cls, pages: Pages, payload: bytes) -> set[int]:
        """The erase blocks that hold the commit and the journal of an earlier checkpoint."""
        own_pages = Pages(pages.chip)  # A replay pins pages in RAM, which must not affect the open volume.
        own_pages.skip(pages.skipped)
        try:
            checkpoint = decode_checkpoint(payload)
            table = cls(own_pages, Root(own_pages), checkpoint).table
            committed = {block for block in range(pages.geometry.blocks) if table.live(block)}
            journal = [] if checkpoint.clean else read_journal(own_pages, checkpoint).blocks
        except Damage:
            return set()  # Its blocks have been reused, so a later checkpoint was durable.
        return committed.union(journal)

    @property
    def needs_recovery(self) -> bool:
        return not self.writing and (self._replayed is not None or self.root.needs_rewrite)

    @property
    def replay_cost(self) -> int:
        """The pages that a mount would read, beyond the root pointer, if the power went now."""
        pages_per_table_node = 2 + _LARGEST_TABLE_NODE // self.pages.page_size  # It may start anywhere.
        table = self.table.changed_nodes * pages_per_table_node
        # A replay reads the journal's last erase block to its end.
        journal = self.journal.pages + self.pages.per_block + _REPLAY_CHECKS
        return journal + self.index.replay_reads + table

    def start_writing(self, spare_blocks: int) -> None:
        """Write a root record that says "not clean", and recover from a cut if there was one.

        With more than `spare_blocks` free, it opens the journal on the way, which saves a commit.
        """
        for block in self.root.blocks:
            self.table.hold(block)
        checkpoint = self.checkpoint._replace(clean=0, epoch=self.checkpoint.epoch + 1)
        replayed = self._replayed
        if replayed is None:
            self._resume_heads(checkpoint)
            # A root pointer that is unstable, or that this write migrates, must be settled before any erase.
            if self.blocks.free > spare_blocks and self.root.is_settled:
                self.journal.begin()
            checkpoint = self.journal.restart(checkpoint.in_current_format())
        else:
            self._hold_commit_node(replayed)
        self.root.write(checkpoint.encode(), self.blocks)
        self.checkpoint = checkpoint
        self.writing = True
        self._replayed = None
        if replayed:
            self._recover(replayed, spare_blocks)

    def close_heads_in(self, block: int) -> None:
        for head in (self.journal, self.gc_head, self.protected_head):
            if head.block == block:
                head.close()

    @during(Phase.COMMIT)
    def commit(self, clean: bool = False) -> None:
        """Make all that is in RAM durable. With `clean`, nothing more may be written in this mount."""
        retired: set[int] = set()
        while True:
            while failed := self.pages.failed - retired:
                for block in failed:
                    self._retire(block)
                retired |= failed
            self.journal.prepare_commit()
            checkpoint = self.write_trees()
            if self.pages.failed <= retired:  # Otherwise a program of the commit itself has failed.
                break
        self.checkpoint = self.journal.restart(checkpoint)._replace(
            clean=int(clean), gc_head=self.gc_head.position, protected_head=self.protected_head.position
        )
        self.root.write(self.checkpoint.encode(), self.blocks)
        # The commit is durable. Only now may the blocks that the one before it needed be given up.
        for block in retired:
            self.pages.nand.mark_bad(block)
            self.pages.forget(block)
        self.table.settle()
        self.index.replay_reads = 0

    def write_trees(self, with_table: bool = True) -> Checkpoint:
        """All of a commit but its root record."""
        index = self.index
        head = self.protected_head
        self.gc_head.flush()
        index_root = index.tnc.commit()
        table_root = self.table.write(head.reserve, head.append) if with_table else 0
        hints = tuple(self.blocks.hints.items())
        checkpoint = Checkpoint(
            fanout=index.tnc.fanout,
            sequence=self.journal.sequence,
            commits=self.checkpoint.commits + 1,
            index_root=index_root,
            table_root=table_root,
            leaves=index.leaves,
            leaf_bytes=index.leaf_bytes,
            index_bytes=index.index_bytes,
            accepted=self.accepted,
            epoch=self.checkpoint.epoch,
            hints_incomplete=int(self.checkpoint.hints_incomplete or len(hints) > MOST_HINTS),
            hints=hints[-MOST_HINTS:],
            origin=self.checkpoint.origin,
        )
        head.append(nodes.COMMIT, checkpoint.encode())
        head.flush()
        return checkpoint

    def _apply(self, replayed: Replayed) -> None:
        if replayed.damage:
            raise replayed.damage
        for block in replayed.blocks:
            self.table.hold(block)
        if self.blocks.hints:
            # The journal has erased its blocks since the commit, so their hints are out of date.
            for node in replayed.changes:
                self.blocks.hints.pop(node.address // self.pages.erase_size, None)
        replayed.apply(self.index)
        self.accepted += replayed.accepted
        self._replayed = replayed

    def _hold_commit_node(self, replayed: Replayed) -> None:
        """The protected head's block may hold nothing but the commit node, which a repair would need."""
        if self.checkpoint.protected_head:
            block = (self.checkpoint.protected_head - 1) // self.pages.erase_size
            if self.table.is_free(block):
                self.table.hold(block)
                replayed.blocks.append(block)

    def _recover(self, replayed: Replayed, spare_blocks: int) -> None:
        """Make the replayed state durable, so that nothing depends on the journal's unstable last page."""
        # That page may hide whole transactions, which may read well some day. Their numbers are not used
        # again.
        self.journal.sequence = replayed.sequence + self.pages.page_size // _SHORTEST_TRANSACTION
        for block, offset in replayed.aborted_from.items():
            self.blocks.hints[block] = aborted_from(offset)
        for leaf in replayed.unstable:
            self.mover.move(leaf)
        for block in replayed.blocks:
            if block not in self.root.blocks:  # An earlier recovery may have given it the last successor.
                self.table.release(block)
        if replayed.blocks:
            if self.blocks.free > spare_blocks:
                self.journal.begin()
            self.commit()

    def _retire(self, block: int) -> None:
        """Empty a block in which a program has failed. The chip's bad-block mark must wait for the commit."""
        self.close_heads_in(block)
        self.mover.empty(block, self.mover.cargo(block))
        self.table.set_bad(block)
        self.blocks.hints.pop(block, None)

    def _count_blocks(self, table: Table) -> None:
        self.index.count_into(table)

    def _resume_heads(self, checkpoint: Checkpoint) -> None:
        """After a clean unmount, each write head goes on where it was, if it can.

        Otherwise it starts a block.
        """
        if checkpoint.journal_block and checkpoint.can_resume_journal:
            address = (checkpoint.journal_block - 1) * self.pages.erase_size + checkpoint.journal_offset
            if self._can_append_at(address):
                self.journal.resume_from(checkpoint)
        for head, position in (
            (self.gc_head, checkpoint.gc_head),
            (self.protected_head, checkpoint.protected_head),
        ):
            if position and self._can_append_at(position - 1):
                head.resume(position)

    def _can_append_at(self, address: int) -> bool:
        pages = self.pages
        page = address // pages.page_size
        if pages.nand.is_bad(address // pages.erase_size) or pages.try_page(page) != pages.erased:
            return False
        if page % pages.per_block == 0:
            return True
        # If the page before reads as erased too, the block is lost.
        return pages.try_page(page - 1) != pages.erased
