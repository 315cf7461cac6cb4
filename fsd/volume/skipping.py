"""A chip as the volume numbers it: the erase blocks that a flasher passed over come last, and are bad."""

from bisect import bisect_left, bisect_right

from flashsim.nand import Nand


class Skipping:
    def __init__(self, chip: Nand, skipped: tuple[int, ...]) -> None:
        self.geometry, self.ecc_strength, self.sync = chip.geometry, chip.ecc_strength, chip.sync
        self._chip, self._skipped = chip, skipped
        self._per_block = chip.geometry.pages_per_block
        self._used = chip.geometry.blocks - len(skipped)
        self._after = [block - count for count, block in enumerate(skipped)]  # the block that follows each

    def physical(self, block: int) -> int:
        if block >= self._used:
            return self._skipped[block - self._used]
        return block + bisect_right(self._after, block)

    def logical(self, block: int) -> int:
        before = bisect_left(self._skipped, block)
        return self._used + before if self._skipped[before : before + 1] == (block,) else block - before

    def read(self, page: int) -> tuple[bytes, int]:
        return self._chip.read(self._page(page))

    def program(self, page: int, data: bytes) -> None:
        self._chip.program(self._page(page), data)

    def erase(self, block: int) -> None:
        self._chip.erase(self.physical(block))

    def is_bad(self, block: int) -> bool:
        return block >= self._used or self._chip.is_bad(self.physical(block))

    def mark_bad(self, block: int) -> bool:
        return self._chip.mark_bad(self.physical(block))

    def _page(self, page: int) -> int:
        block, index = divmod(page, self._per_block)
        return self.physical(block) * self._per_block + index
