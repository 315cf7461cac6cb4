"""What a filesystem may know of a NAND chip: its geometry, five operations and their failures."""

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

    def read(self, page: int) -> tuple[bytes, int]:
        """Return the page's data and the number of bit flips that ECC corrected."""

    def program(self, page: int, data: bytes) -> None: ...

    def erase(self, block: int) -> None: ...

    def is_bad(self, block: int) -> bool: ...

    def mark_bad(self, block: int) -> None: ...
