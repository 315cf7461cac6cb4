"""What the blocks of the sample cost under each model. Encoding is slow, so it is done only on demand."""

import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Generic, TypeVar, overload

from ..coder import BLOCK_SIZE, Block, Codec, Model
from ..support.parallel import payload_sizes

T = TypeVar("T")

_UNKNOWN = 2 * BLOCK_SIZE
_READ_AHEAD = 1024


class Contender:
    """A model, and what is known of its prices."""

    def __init__(
        self, model: Model, codec: Codec, surcharge: int, blocks: Sequence[Block], jobs: int
    ) -> None:
        self.model, self.surcharge = model, surcharge
        self.prices = [_UNKNOWN] * len(blocks)
        self._bounds = [0] * len(blocks)  # An unknown price is at least this.
        self._codec, self._blocks, self._jobs = codec, blocks, jobs

    def measure(self, bounds: Mapping[int, int]) -> None:
        """For each of these blocks, find out the price if it is below the bound."""
        wanted = [i for i, bound in bounds.items() if self.prices[i] == _UNKNOWN and self._bounds[i] < bound]
        limits = [bounds[i] - self.surcharge - 1 for i in wanted]
        sizes = payload_sizes(self._codec, [self._blocks[i] for i in wanted], limits, self._jobs)
        for index, size in zip(wanted, sizes, strict=True):
            self._bounds[index] = bounds[index]
            if size <= BLOCK_SIZE:
                self.prices[index] = size + self.surcharge


def lowest_prices(contenders: Sequence[Contender], bounds: Mapping[int, int]) -> dict[int, int]:
    """For each of these blocks, the lowest price of any contender, or the bound if that is lower."""
    lowest = dict(bounds)
    for contender in contenders:
        contender.measure(lowest)
        lowest = {i: min(price, contender.prices[i]) for i, price in lowest.items()}
    return lowest


class Standings:
    """For each block, its stored size under these contenders, and the coder that reaches it."""

    def __init__(self, contenders: Sequence[Contender], blocks: Sequence[Block]) -> None:
        self._contenders, self._blocks = list(contenders), blocks
        self._known: dict[int, tuple[int, str]] = {}
        self._lock = threading.Lock()
        self.sizes = _Column(len(blocks), lambda index: self._row(index)[0])
        self.winners = _Column(len(blocks), lambda index: self._row(index)[1])

    def _row(self, index: int) -> tuple[int, str]:
        with self._lock:
            if index not in self._known:
                # Someone who reads block after block is served in batches, on all cores.
                streak = all(index - back in self._known for back in range(1, 9))
                self._work_out(range(index, min(len(self._blocks), index + (_READ_AHEAD if streak else 1))))
            return self._known[index]

    def _work_out(self, indexes: range) -> None:
        raw = {i: len(self._blocks[i].data) for i in indexes}
        for i, price in lowest_prices(self._contenders, raw).items():
            winner = next((c for c in self._contenders if c.prices[i] == price < raw[i]), None)
            self._known[i] = (
                (price - winner.surcharge, winner.model.coder_name) if winner else (price, "none")
            )


class _Column(Sequence[T], Generic[T]):
    def __init__(self, length: int, item: Callable[[int], T]) -> None:
        self._indexes, self._item = range(length), item

    def __len__(self) -> int:
        return len(self._indexes)

    @overload
    def __getitem__(self, index: int) -> T: ...
    @overload
    def __getitem__(self, index: slice) -> list[T]: ...
    def __getitem__(self, index: int | slice) -> T | list[T]:
        if isinstance(index, slice):
            return list(map(self._item, self._indexes[index]))
        return self._item(self._indexes[index])
