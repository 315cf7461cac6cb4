"""What a filesystem may know of a NAND chip: its geometry, its operations and their failures."""

from typing import NamedTuple, Protocol


class Geometry(NamedTuple):
    size: int
    page_size: int
    erase_size: int

    @property
    def blocks(self) -> int:
        return self.size // self.erase_size

    @property
    def pages_per_block(self) -> int:
        return self.erase_size // self.page_size

    def check(self) -> None:
        """Raise ValueError unless a chip of this shape can exist."""
        if self.page_size not in [512 << n for n in range(6)]:
            raise ValueError(f"page size {self.page_size} is not a power of two from 512 to 16K")
        if self.erase_size not in [16384 << n for n in range(9)]:
            raise ValueError(f"erase size {self.erase_size} is not a power of two from 16K to 4M")
        if not 16 <= self.pages_per_block <= 512:
            raise ValueError(
                f"erase size {self.erase_size} must hold 16 to 512 pages of {self.page_size} bytes"
            )
        if not 2 << 20 <= self.size <= 64 << 30:
            raise ValueError(f"chip size {self.size} is not between 2M and 64G")
        if self.size % self.erase_size:
            raise ValueError(f"chip size {self.size} is not a multiple of the erase size {self.erase_size}")


class FlashError(Exception):
    """The chip reports that an operation failed. A filesystem is expected to cope."""


class ReadError(FlashError):
    """The page has more flipped bits than ECC corrects."""


class ProgramError(FlashError):
    """The page did not take its data. Earlier pages of the erase block stay readable."""


class EraseError(FlashError):
    """The erase block could not be erased."""


class PowerCut(BaseException):
    """The power is gone. Not an Exception, so that no error handler can outlive the cut."""


class Nand(Protocol):
    """Pages are numbered across the chip: page = erase block * pages_per_block + index."""

    @property
    def geometry(self) -> Geometry: ...

    @property
    def ecc_strength(self) -> int:
        """The bits that ECC corrects in one step of a page; 0 without ECC."""

    def read(self, page: int) -> tuple[bytes, int]:
        """Return the page's data, and the most bit flips that ECC corrected in one step."""

    def program(self, page: int, data: bytes) -> None: ...

    def erase(self, block: int) -> None: ...

    def is_bad(self, block: int) -> bool: ...

    def mark_bad(self, block: int) -> bool:
        """False if the mark is forgotten when the chip is closed."""

    def sync(self) -> None:
        """Return once all earlier operations would survive a crash of the host."""
