"""Accounts for what each model saves on the sample, and keeps only those that pay."""

from dataclasses import dataclass

from .coder import BLOCK_SIZE, MAX_SLOTS, Codec, Coder, Model
from .parallel import payload_sizes
from .policy import surcharge
from .sampling import Sample

# What an image spends on a model besides its bytes: parity and headers, and a slot entry.
_MODEL_OVERHEAD = 1.02
_SLOT_BYTES = 64

_UNKNOWN = 2 * BLOCK_SIZE


@dataclass(eq=False)
class _Entry:
    model: Model
    codec: Codec
    surcharge: int
    prices: list[int]
    """For each block: the exact price if it is below the block's bound, otherwise _UNKNOWN."""
    bounds: list[int]

    @property
    def cost(self) -> float:
        return len(self.model.data) * _MODEL_OVERHEAD + _SLOT_BYTES


class Ledger:
    def __init__(self, sample: Sample, policy: str, jobs: int) -> None:
        self._blocks = sample.blocks + sample.held_out
        self._weights = [1.0] * len(sample.blocks) + [sample.held_out_weight] * len(sample.held_out)
        self._policy = policy
        self._jobs = jobs
        self._entries: list[_Entry] = []

    def models(self) -> list[Model]:
        return [entry.model for entry in self._entries]

    def standings(self) -> tuple[list[int], list[str]]:
        """For each block, its stored size under the models kept so far, and the coder that reaches it."""
        sizes, names = [len(block.data) for block in self._blocks], ["none"] * len(self._blocks)
        prices = list(sizes)
        for entry in self._entries:
            for index, price in enumerate(entry.prices):
                if price < prices[index]:
                    prices[index], sizes[index] = price, price - entry.surcharge
                    names[index] = entry.model.coder_name
        return sizes, names

    def offer(self, coder: Coder, data: bytes) -> None:
        """Keep the model if it saves more than it costs. A slot without a model is free."""
        if len(self._entries) == MAX_SLOTS:
            return
        count = len(self._blocks)
        model, extra = Model(coder.id, coder.name, data), surcharge(coder, self._policy)
        entry = _Entry(model, coder.load(data), extra, [_UNKNOWN] * count, [0] * count)
        self._measure(entry, self._best_prices())
        self._entries.append(entry)
        if data and self._profit(entry) <= 0:
            self._entries.pop()

    def settle(self) -> None:
        """Drop the models that no longer pay, now that later ones have taken their blocks."""
        while profits := {other: self._profit(other) for other in self._entries if other.model.data}:
            worst = min(profits, key=profits.__getitem__)
            if profits[worst] > 0:
                break
            self._entries.remove(worst)

    def _best_prices(self, without: _Entry | None = None) -> list[int]:
        prices = [len(block.data) for block in self._blocks]
        for entry in self._entries:
            if entry is not without:
                prices = list(map(min, prices, entry.prices))
        return prices

    def _measure(self, entry: _Entry, bounds: list[int]) -> None:
        """Find out the entry's price wherever it is below the bound."""
        wanted = [
            i for i, price in enumerate(entry.prices) if price == _UNKNOWN and entry.bounds[i] < bounds[i]
        ]
        limits = [bounds[i] - entry.surcharge - 1 for i in wanted]
        sizes = payload_sizes(entry.codec, [self._blocks[i] for i in wanted], limits, self._jobs)
        for index, size in zip(wanted, sizes, strict=True):
            entry.bounds[index] = bounds[index]
            if size <= BLOCK_SIZE:
                entry.prices[index] = size + entry.surcharge

    def _profit(self, entry: _Entry) -> float:
        """How much larger the image would be without this model."""
        # Later models stopped once they could not beat this one, so ask them again where it wins.
        for other in self._entries:
            if other is not entry:
                rest = self._best_prices(entry)
                self._measure(other, [r if own < r else 0 for own, r in zip(entry.prices, rest, strict=True)])
        rows = zip(self._weights, self._best_prices(entry), entry.prices, strict=True)
        return sum(weight * (rest - own) for weight, rest, own in rows if own < rest) - entry.cost
