"""Two ways to run the real code less often. Neither leaves out anything that the code can do."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any, TypeVar
from unittest.mock import patch

from fsd.volume.leftovers import Leftovers
from fsd.volume.record import Record

from .chip import Block, ChoosingChip

T = TypeVar("T")

# The methods of `Leftovers` that a write calls. They read pages, and change nothing in RAM.
_LOOKS = ("plan", "has_badly_sealed_block")
# The runs from one state repeat the same few records and looks, so a small cache holds them all.
_CACHE_ENTRIES = 4096


@contextmanager
def shortcuts() -> Iterator[None]:
    """Inside this, each record is coded once, and a look at the leftovers is one choice among its results.

    A half erased block can read in dozens of ways, and the ways of several blocks multiply. But they lead to
    only a few different plans, and a write goes on alike after all that lead to the same.
    """
    with ExitStack() as stack:
        for name in _LOOKS:
            stack.enter_context(patch.object(Leftovers, name, _as_one_choice(getattr(Leftovers, name))))
        cached = lru_cache(_CACHE_ENTRIES)
        stack.enter_context(patch.object(Record, "encode", cached(Record.encode)))
        stack.enter_context(patch.object(Record, "decode", staticmethod(cached(Record.decode))))
        yield


def widest(ways: Iterable[tuple[Hashable, Sequence[Block], T]]) -> list[T]:
    """Of ways with an equal result, those after which the chip has the most left to choose from.

    Each way is a result, the chip after it, and what to return for it. A read can only take readings away
    from a page. A chip that has kept them can do all that the other can, so the other need not be searched.
    """
    by_result: dict[Hashable, list[tuple[Sequence[Block], T]]] = {}
    for result, blocks, way in ways:
        kept = by_result.setdefault(result, [])
        if not any(_covers(other, blocks) for other, _ in kept):
            kept[:] = [(other, other_way) for other, other_way in kept if not _covers(blocks, other)]
            kept.append((blocks, way))
    return [way for kept in by_result.values() for _, way in kept]


def fields(part: object) -> Hashable:
    """Every field counts, so a new one can only cost time: it can never make two parts equal."""
    return tuple([_frozen(value) for name, value in vars(part).items() if name != "_pages"])


def _frozen(value: Any) -> Hashable:
    if isinstance(value, list):
        return tuple(value)
    if isinstance(value, dict):
        return tuple(value.items())
    return fields(value) if isinstance(value, Leftovers) else value


def _covers(wide: Sequence[Block], narrow: Sequence[Block]) -> bool:
    for wide_block, narrow_block in zip(wide, narrow, strict=True):
        if wide_block != narrow_block:
            pages = zip(wide_block.pages, narrow_block.pages, strict=True)
            if not all(set(wide_page) >= set(narrow_page) for wide_page, narrow_page in pages):
                return False
    return True


def _as_one_choice(look: Callable[..., T]) -> Callable[..., T]:
    known: dict[Hashable, list[tuple[T, tuple[Block, ...]]]] = {}

    def choose_result(leftovers: Leftovers, *arguments: Any) -> T:
        chip: ChoosingChip = leftovers._pages.chip
        key = fields(leftovers), tuple(chip.blocks), *(_value(argument, chip) for argument in arguments)
        if key not in known:
            if len(known) == _CACHE_ENTRIES:
                known.clear()
            ways = chip.every_way(lambda: look(leftovers, *arguments))
            known[key] = widest((repr(result), blocks, (result, blocks)) for result, blocks in ways)
        result, blocks = chip.choose(known[key])
        chip.blocks[:] = blocks
        return result

    return choose_result


def _value(argument: list[int] | Callable[[int], bool], chip: ChoosingChip) -> Hashable:
    """A look is given lists of blocks, and tests of a block."""
    if callable(argument):
        return tuple(map(argument, range(len(chip.blocks))))
    return tuple(argument)
