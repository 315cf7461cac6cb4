"""A chip on which nothing is random: each outcome that is open is a choice, and the search takes them all.

A page is the tuple of all that a read of it may give. One kind of cut then stands for all of the simulator's
tears: each page that the operation touched may read as written, as erased, or as unreadable. A clean, a torn
and an unstable cut each allow only some of these.

In the simulator, a page that has once read as written never reads as erased, and the reverse. An `exact` chip
keeps to that. Any other lets a page change its mind at every read, except that a block's first record never
comes back once it has read as erased. That is harsher than the simulator, and leaves far fewer states, since
most reads leave no trace.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple, TypeVar

from flashsim import EraseError, Geometry, ProgramError, ReadError, RuleViolation
from fsd.volume.probe import COPIES

UNREADABLE = None
PAGE_SIZE = 512
ERASED = b"\xff" * PAGE_SIZE
# Broken bits that ECC lets through. The root pointer tells them from an unreadable page only in page 0.
GARBAGE = b"\xfe" * PAGE_SIZE

T = TypeVar("T")
Page = tuple[bytes | None, ...]


class Block(NamedTuple):
    """One erase block. It never changes, so states can share it."""

    pages: tuple[Page, ...]
    next_page: int = 0  # No page below this one may be programmed.
    is_unstable: bool = False  # An operation was cut here, so whatever is programmed next is unstable.
    is_failing: bool = False  # Every program and erase fails.
    is_bad: bool = False

    @classmethod
    def erased(cls, pages: int) -> "Block":
        return cls(((ERASED,),) * pages)

    def programmed(self, index: int, data: bytes) -> "Block":
        page = (data, UNREADABLE) if self.is_unstable else (data,)
        return Block(self._pages_with(index, page), index + 1, self.is_unstable, self.is_failing)

    def half_programmed(self, index: int, data: bytes, exact: bool) -> "Block":
        page = _broken((data,), with_garbage=exact and index == 0)
        return Block(self._pages_with(index, page), index + 1, is_unstable=True, is_failing=self.is_failing)

    def half_erased(self, exact: bool) -> "Block":
        pages = [_broken(page, with_garbage=exact and index == 0) for index, page in enumerate(self.pages)]
        return self._replace(pages=tuple(pages), is_unstable=True)

    def with_page(self, index: int, page: Page) -> "Block":
        return self._replace(pages=self._pages_with(index, page))

    def _pages_with(self, index: int, page: Page) -> tuple[Page, ...]:
        return *self.pages[:index], page, *self.pages[index + 1 :]


@cache
def _broken(page: Page, with_garbage: bool) -> Page:
    readings = [*page, ERASED, UNREADABLE]
    if with_garbage and page != (ERASED,):
        readings.append(GARBAGE)
    return tuple(dict.fromkeys(readings))


class Choices:
    """Answers the open questions of one run: first as `given` says, and then always with 0."""

    def __init__(self, given: Sequence[int] = ()) -> None:
        self._given = given
        self.made: list[int] = []
        self._options: list[int] = []

    def choose(self, options: int) -> int:
        position = len(self.made)
        choice = self._given[position] if position < len(self._given) else 0
        self.made.append(choice)
        self._options.append(options)
        return choice

    @classmethod
    def all_after(cls, fixed: Sequence[int]) -> Iterator["Choices"]:
        """Every run that starts with the `fixed` choices. Make each before asking for the next."""
        given = list(fixed)
        while True:
            run = cls(given)
            yield run
            given = run.made.copy()
            while len(given) > len(fixed) and given[-1] + 1 == run._options[len(given) - 1]:
                given.pop()
            if len(given) == len(fixed):
                return
            given[-1] += 1


class Cut(NamedTuple):
    """What a power cut in the middle of one operation leaves."""

    operation: str
    blocks: tuple[Block, ...]
    choices: int  # How many were made before it.


class ChoosingChip:
    """A `Nand` that asks `choices` what a page reads as.

    The power never goes. Instead, `cuts` collects what a cut of each operation would have left.
    """

    ecc_strength = 8

    def __init__(self, blocks: Sequence[Block], choices: Choices, exact: bool = False) -> None:
        self._per_block = len(blocks[0].pages)
        erase_size = self._per_block * PAGE_SIZE
        self.geometry = Geometry(len(blocks) * erase_size, PAGE_SIZE, erase_size)
        self.blocks = list(blocks)
        self.cuts: list[Cut] = []
        # The operation with this place in `cuts` fails, and its block for good.
        self.fail_at: int | None = None
        self.written: set[int] = set()  # The erase blocks that were programmed.
        self._choices = choices
        self._exact = exact
        self._seen_erased: set[int] = set()  # Pages whose program was cut so early that they read as erased.

    def read(self, page: int) -> tuple[bytes, int]:
        number, index = divmod(page, self._per_block)
        readings = self.blocks[number].pages[index]
        data = readings[0] if len(readings) == 1 else self._choose_reading(page, readings)
        if data is UNREADABLE:
            raise ReadError
        return data, 0

    def program(self, page: int, data: bytes) -> None:
        number, index = divmod(page, self._per_block)
        block = self.blocks[number]
        is_erased = index >= block.next_page or (index == block.next_page - 1 and page in self._seen_erased)
        if block.is_bad or not is_erased:
            raise RuleViolation(f"page {index} of erase block {number} may not be programmed")
        self._seen_erased.discard(page)
        half_done = block.half_programmed(index, data, self._exact)
        if self._fails(f"the program of page {index} of block {number}", number, half_done):
            self.blocks[number] = half_done._replace(is_failing=True)
            raise ProgramError
        self.blocks[number] = block.programmed(index, data)
        self.written.add(number)

    def erase(self, number: int) -> None:
        block = self.blocks[number]
        if block.is_bad:
            raise RuleViolation(f"erase block {number} is marked bad")
        if self._fails(f"the erase of block {number}", number, block.half_erased(self._exact)):
            self.blocks[number] = block._replace(is_failing=True)
            raise EraseError
        self.blocks[number] = Block.erased(self._per_block)

    def is_bad(self, number: int) -> bool:
        return self.blocks[number].is_bad

    def mark_bad(self, number: int) -> bool:
        """A cut here is left out: one in the operation that failed just before covers it."""
        self.blocks[number] = Block(((UNREADABLE,),) * self._per_block, is_bad=True)
        return True

    def sync(self) -> None:
        """Operations reach this chip in order."""

    def choose(self, options: Sequence[T]) -> T:
        return options[0] if len(options) == 1 else options[self._choices.choose(len(options))]

    def every_way(self, look: Callable[[], T]) -> list[tuple[T, tuple[Block, ...]]]:
        """Each possible result of a function that only reads, with the chip as its reads would leave it."""
        choices, blocks, seen_erased = self._choices, self.blocks, self._seen_erased
        ways = []
        for self._choices in Choices.all_after(()):
            self.blocks = blocks.copy()
            self._seen_erased = set()
            ways.append((look(), tuple(self.blocks)))
        self._choices, self.blocks, self._seen_erased = choices, blocks, seen_erased
        return ways

    def _choose_reading(self, page: int, readings: Page) -> bytes | None:
        number, index = divmod(page, self._per_block)
        data = self.choose(readings)
        if data == ERASED:
            self._seen_erased.add(page)
        is_final = self._exact or (index < COPIES and data == ERASED)
        if is_final and data is not UNREADABLE:
            self.blocks[number] = self.blocks[number].with_page(index, (data, UNREADABLE))
        return data

    def _fails(self, operation: str, number: int, half_done: Block) -> bool:
        fails = half_done.is_failing or self.fail_at == len(self.cuts)
        blocks = (*self.blocks[:number], half_done, *self.blocks[number + 1 :])
        self.cuts.append(Cut(operation, blocks, len(self._choices.made)))
        return fails
