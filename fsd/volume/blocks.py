"""Hands out erase blocks and retires bad ones.

A block is erased when it is handed out, never ahead of time: only an erase that we saw finish can be
trusted.
"""

from flashsim.nand import EraseError

from ..errors import WornOut
from .pages import Pages
from .table import Table


class Blocks:
    def __init__(self, pages: Pages, table: Table) -> None:
        self.pages = pages
        self.table = table
        self.erases = 0  # since the volume was opened

    def take(self, worn: bool = False) -> int:
        """Hold the least worn free block, or the most worn one, without erasing it."""
        while (block := self.table.find("most_worn" if worn else "least_worn")) is not None:
            if not self.pages.nand.is_bad(block):
                self.table.hold(block)
                return block
            self.table.set_bad(block)
        raise WornOut

    def allocate(self, worn: bool = False) -> int:
        while not self.erase(block := self.take(worn)):
            pass
        return block

    def erase(self, block: int) -> bool:
        """Erase a held block. If that fails, it is retired."""
        self.pages.forget(block)
        try:
            self.pages.nand.erase(block)
        except EraseError:
            self.retire(block)
            return False
        self.erases += 1
        self.table.count_erase(block)
        return True

    def retire(self, block: int) -> None:
        """Mark a block bad. No commit or journal may need it any more."""
        self.pages.nand.mark_bad(block)
        self.pages.forget(block)
        self.table.set_bad(block)

    def wear_gap(self) -> int:
        """How far erase counts may drift apart before unchanged data is moved."""
        mean = self.table.summary().erases // max(1, self.pages.geometry.blocks - self.table.bad)
        return min(max(mean // 8, 3), 256)
