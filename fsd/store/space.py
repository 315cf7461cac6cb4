"""What fits. The sums are worst cases, so that garbage collection can always make good on them."""

from flashsim.nand import Geometry

from ..errors import FormatError
from ..nodes import MAX_NODE
from ..volume.ring import RING_BLOCKS
from ..volume.tablenode import table_size
from .journal import END_WASTE

MIN_BLOCKS = 16
LEAF_BOUND = 28  # what a leaf adds to its value
# Free blocks that every write leaves beside those for a commit, so that a recovery can finish and collect.
RECOVERY_BLOCKS = 2
# The three heads, a group and a commit.
_WORKING_BLOCKS = 3 + 1 + 1 + RECOVERY_BLOCKS
_COMMIT_NODE = 200


class Space:
    def __init__(self, geometry: Geometry, fanout: int) -> None:
        if geometry.blocks < MIN_BLOCKS:
            raise FormatError(
                f"a volume needs {MIN_BLOCKS} erase blocks or more, and this chip has {geometry.blocks};"
                " choose a larger size or a smaller erase size"
            )
        self.per_block = geometry.erase_size - END_WASTE
        self.per_protected_block = geometry.erase_size - MAX_NODE - 2 * geometry.page_size
        # Room for a leaf's branch, for the old copy of it, and for the copy that a commit writes.
        self.per_leaf = 20 + 128 // fanout
        self.bad_reserve = max(1, round(geometry.blocks / 50))
        self.commit_base = table_size(geometry.blocks) + _COMMIT_NODE
        self._blocks = geometry.blocks - RING_BLOCKS - _WORKING_BLOCKS
        # Emptying a block must free more than the commit after it pads.
        self._garbage = min(max(geometry.page_size, 2048), 4096)

    def capacity(self, bad_blocks: int) -> int:
        blocks = self._blocks - max(bad_blocks, self.bad_reserve)
        return blocks * self.per_block - max(self.per_block, blocks * self._garbage) - 3 * self.commit_base

    def commit_blocks(self, dirty_bytes: int) -> int:
        return -(-(dirty_bytes + self.commit_base) // self.per_protected_block)

    def failure_blocks(self, bad_blocks: int) -> int:
        """Blocks of the bad-block reserve that are kept free, ready for the next failure."""
        return min(2, max(0, self.bad_reserve - bad_blocks))
