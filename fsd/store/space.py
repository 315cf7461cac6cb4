"""What fits. The sums are worst cases, so that garbage collection can always make good on them."""

from flashsim.nand import Geometry

from ..errors import FormatError
from ..nodes import MAX_NODE
from ..volume.root import chain_blocks
from ..volume.tablenode import table_size

MIN_BLOCKS = 16
LEAF_BOUND = 28  # what a leaf adds to its value
# Free blocks that every write leaves beside those for a commit, so that a recovery can finish and collect.
RECOVERY_BLOCKS = 2
# The three heads and the journal's successor, a group, a commit, and one to turn garbage over in.
_WORKING_BLOCKS = 4 + 1 + 1 + 1 + RECOVERY_BLOCKS
_COMMIT_NODE = 200


class Space:
    def __init__(self, geometry: Geometry, fanout: int) -> None:
        if geometry.blocks < MIN_BLOCKS:
            raise FormatError(
                f"a volume needs {MIN_BLOCKS} erase blocks or more, and this chip has {geometry.blocks};"
                " choose a larger size or a smaller erase size"
            )
        self.per_block = geometry.erase_size - MAX_NODE
        self.per_protected_block = self.per_block - 2 * geometry.page_size
        # Room for a leaf's branch, for the old copy of it, and for the copy that a commit writes.
        self.per_leaf = 20 + 128 // fanout
        self.bad_reserve = max(1, round(geometry.blocks / 50))
        self.commit_base = table_size(geometry.blocks) + _COMMIT_NODE
        self._blocks = geometry.blocks - chain_blocks(geometry) - _WORKING_BLOCKS

    def capacity(self, bad_blocks: int) -> int:
        return (self._blocks - max(bad_blocks, self.bad_reserve)) * self.per_block - 3 * self.commit_base

    def commit_blocks(self, dirty_bytes: int) -> int:
        return -(-(dirty_bytes + self.commit_base) // self.per_protected_block)

    def failure_blocks(self, bad_blocks: int) -> int:
        """Blocks of the bad-block reserve that are kept free, ready for the next failure."""
        return min(2, max(0, self.bad_reserve - bad_blocks))
