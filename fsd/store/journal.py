"""The journal: the head that takes new leaves, in erase blocks that form a chain.

Each block starts with a link that names the next, which is erased by then. So a replay can follow the chain
from the last commit, and never meets stale data. While the journal is not linked, nothing on flash leads
to its nodes, and only a commit makes them last.
"""

from .. import nodes
from ..volume.blocks import Blocks
from ..volume.heads import Head
from .records import Checkpoint, Link

LINK_BOUND = 40


class Journal(Head):
    def __init__(self, blocks: Blocks) -> None:
        super().__init__(blocks)
        self.sequence = 0  # of the newest group
        self.linked = False
        self.pages = 0  # that a replay would read
        self._successor: int | None = None

    def blocks_for(self, size: int) -> int:
        """The most free blocks that this many bytes of nodes take, with a commit after them."""
        beyond = size - max(0, self.room - nodes.MAX_NODE) if size > self.room else 0
        return -(-beyond // (self._capacity - nodes.MAX_NODE - LINK_BOUND)) + (not self.linked)

    @property
    def lacks_successor(self) -> bool:
        return self.block is not None and self._successor is None

    def resume_from(self, checkpoint: Checkpoint) -> None:
        if checkpoint.journal_block:
            self._successor = checkpoint.journal_successor
            for block in (checkpoint.journal_block - 1, self._successor):
                self._blocks.table.hold(block)
            self._open(checkpoint.journal_block - 1, checkpoint.journal_offset)
            self.linked = True

    def prepare_commit(self) -> None:
        self.flush()
        if self.lacks_successor:
            self._successor = self._blocks.allocate()

    def restart(self, checkpoint: Checkpoint) -> Checkpoint:
        """Add where the journal goes on to a commit's checkpoint."""
        self.pages, self.linked = 0, False
        if self.block is None or self._successor is None:
            return checkpoint
        self.linked = True
        offset = self.address - self.block * self._capacity
        return checkpoint._replace(
            journal_block=self.block + 1, journal_offset=offset, journal_successor=self._successor
        )

    def close(self) -> None:
        """End the chain. Its last successor must stay erased until a commit."""
        super().close()
        if self._successor is not None:
            self._blocks.table.release(self._successor)
        self.linked, self._successor = False, None

    def _advance(self) -> None:
        end = self.address
        self.flush()
        if not self.linked or self._successor is None or self.block in self._pages.failed:
            super()._advance()
            return
        self.pages += self.room // self._page_size  # a replay reads the unused end too
        super().close()
        self._open(self._successor)
        self._successor = self._blocks.allocate()
        self.append(nodes.LINK, Link(self.sequence, end, self._successor).encode())

    def _program(self, page: int, data: bytes) -> None:
        self.pages += 1
        self._pages.program(page, data)
