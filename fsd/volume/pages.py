"""Reads nodes from pages, and hides a failed program until its erase block has been emptied."""

from flashsim.nand import Nand, ProgramError, ReadError

from .. import nodes
from ..errors import Damage
from ..locations import address_of, size_of
from ..rounding import divide_up
from .parity import heal
from .skipping import Skipping

# Neighbouring nodes share pages, so a small cache saves most reads. It is simply emptied when it is full.
_CACHE_BYTES = 2 << 20


def _scrub_threshold(ecc_strength: int) -> int:
    """The corrected bits in one read that make a block decaying: three quarters of the most, as in Linux."""
    return max(1, divide_up(3 * ecc_strength, 4))


class Pages:
    """The chip's pages in the volume's numbering, with all that was appended to them, programmed or not.

    A read never raises an error of the chip: it gives None for a page, or raises Damage for a node. Nor does
    `program`: the page stays in RAM and its block is noted in `failed`, which the next commit must empty.
    """

    def __init__(self, nand: Nand) -> None:
        self.chip = nand
        self.nand = nand  # As the volume numbers it.
        self.skipped: tuple[int, ...] = ()  # The physical blocks that a flasher passed over.
        self.geometry = nand.geometry
        self.page_size = nand.geometry.page_size
        self.erase_size = nand.geometry.erase_size
        self.per_block = nand.geometry.pages_per_block
        self.erased = b"\xff" * self.page_size
        # Pages that only RAM holds for sure: write buffers, failed programs, the page of a power cut.
        self.in_ram: dict[int, bytes | bytearray] = {}
        self.failed: set[int] = set()  # The erase blocks that refused a program.
        self.decaying: set[int] = set()  # Those that needed most of their ECC, or parity.
        self.healed: set[int] = set()  # Those that needed parity.
        self.reads = 0
        self._cache: dict[int, bytes] = {}
        self._skipping = Skipping(nand, ())
        self._scrub_threshold = _scrub_threshold(nand.ecc_strength)

    def skip(self, skipped: tuple[int, ...]) -> None:
        """From now on, leave these physical erase blocks out of the numbering."""
        if skipped != self.skipped:
            decaying = [self.physical(block) for block in self.decaying]
            self.skipped = skipped
            self._skipping = Skipping(self.chip, skipped)
            self.nand = self._skipping
            self.decaying = set(map(self.logical, decaying))
            self._cache.clear()

    def physical(self, block: int) -> int:
        return self._skipping.physical(block)

    def logical(self, block: int) -> int:
        return self._skipping.logical(block)

    def node(self, location: int, kind: int, protected: bool = False) -> bytes:
        """The body of a node. A protected node is one that was written with parity."""
        node = self.checked(location, protected)
        if node[0] != kind:
            raise Damage(f"the node at {address_of(location):#x} is of the wrong kind")
        return nodes.body_of(node)

    def checked(self, location: int, protected: bool) -> bytes:
        """A whole node, with a right checksum."""
        address, size = address_of(location), size_of(location)
        if address >= self.geometry.size or address % self.erase_size + size > self.erase_size:
            raise Damage(f"a node at {address:#x} would lie outside its erase block")
        try:
            if nodes.is_valid(node := self._read(address, size), address):
                return node
            raise Damage(f"the node at {address:#x} has a wrong checksum")
        except Damage:
            block = address // self.erase_size
            healed = heal(self.read_block(block), address, size, self.geometry) if protected else None
            if healed is None:
                raise
            self.decaying.add(block)
            self.healed.add(block)
            return healed

    def read_block(self, block: int, first: int = 0) -> list[bytes | None]:
        """The pages of an erase block from its `first`, with None for each unreadable one."""
        base = block * self.per_block
        return [self.try_page(page) for page in range(base + first, base + self.per_block)]

    def scan(self, pages: list[bytes | None], address: int) -> list[nodes.Found]:
        """The valid nodes in pages that were read from `address` on."""
        return list(nodes.scan(b"".join([page or self.erased for page in pages]), address))

    def scan_block(self, block: int) -> list[nodes.Found]:
        return self.scan(self.read_block(block), block * self.erase_size)

    def try_page(self, page: int) -> bytes | None:
        """None if it is unreadable."""
        if page in self.in_ram:
            return bytes(self.in_ram[page][: self.page_size]).ljust(self.page_size, b"\xff")
        self.reads += 1
        try:
            data, flips = self.nand.read(page)
        except ReadError:
            return None
        if flips >= self._scrub_threshold:
            self.decaying.add(page // self.per_block)
        return data

    def try_physical(self, page: int) -> bytes | None:
        """As `try_page`, by the page's number on the chip."""
        if not self.skipped:
            return self.try_page(page)
        block, index = divmod(page, self.per_block)
        return self.try_page(self.logical(block) * self.per_block + index)

    def is_blank(self, block: int) -> bool:
        """Whether a block holds nothing. Two pages are read, so that one lost page cannot hide the rest."""
        return all(self.try_page(block * self.per_block + index) == self.erased for index in (0, 1))

    def program(self, page: int, data: bytes) -> None:
        self._cache.pop(page, None)
        block = page // self.per_block
        if block not in self.failed:
            try:
                self.nand.program(page, data)
            except ProgramError:
                self.failed.add(block)
        if block in self.failed:
            self.in_ram[page] = data
        else:
            self.in_ram.pop(page, None)

    def forget(self, block: int) -> None:
        """Drop what RAM knows of an erase block that is erased or retired."""
        for page in range(block * self.per_block, (block + 1) * self.per_block):
            self._cache.pop(page, None)
            self.in_ram.pop(page, None)
        self.failed.discard(block)
        self.decaying.discard(block)

    def _read(self, address: int, size: int) -> bytes:
        cache = self._cache
        first, start = divmod(address, self.page_size)
        if start + size <= self.page_size:
            return (cache.get(first) or self._page(first))[start : start + size]
        pages = range(first, (address + size - 1) // self.page_size + 1)
        return b"".join([cache.get(page) or self._page(page) for page in pages])[start : start + size]

    def _page(self, page: int) -> bytes:
        data = self.try_page(page)
        if data is None:
            raise Damage(f"page {page} is unreadable")
        if page not in self.in_ram:
            if len(self._cache) * self.page_size >= _CACHE_BYTES:
                self._cache.clear()
            self._cache[page] = data
        return data
