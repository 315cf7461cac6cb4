"""Accounts for what each model saves on the sample, and keeps only those that pay."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from .coder import BLOCK_SIZE, MAX_SLOTS, Codec, Coder, Model
from .parallel import payload_sizes
from .policy import surcharge
from .sampling import Sample

# What an image spends on a model besides its bytes: parity and headers, and a slot entry.
_MODEL_OVERHEAD = 1.02
_SLOT_BYTES = 64

_UNKNOWN = 2 * BLOCK_SIZE
_STEP = 256  # Blocks that are measured before looking whether a model has paid for itself.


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
        self._measure(entry, dict(enumerate(self._best_prices(range(count)))))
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

    def _best_prices(self, indexes: Sequence[int], without: _Entry | None = None) -> list[int]:
        prices = [len(self._blocks[i].data) for i in indexes]
        for entry in self._entries:
            if entry is not without:
                prices = list(map(min, prices, [entry.prices[i] for i in indexes]))
        return prices

    def _measure(self, entry: _Entry, bounds: Mapping[int, int]) -> None:
        """For each of these blocks, find out the entry's price if it is below the bound."""
        wanted = [i for i, bound in bounds.items() if entry.prices[i] == _UNKNOWN and entry.bounds[i] < bound]
        limits = [bounds[i] - entry.surcharge - 1 for i in wanted]
        sizes = payload_sizes(entry.codec, [self._blocks[i] for i in wanted], limits, self._jobs)
        for index, size in zip(wanted, sizes, strict=True):
            entry.bounds[index] = bounds[index]
            if size <= BLOCK_SIZE:
                entry.prices[index] = size + entry.surcharge

    def _leads(self, entry: _Entry, indexes: Sequence[int]) -> dict[int, int]:
        """Of these blocks, those where the entry beats all that is known of the others, and by how much."""
        rows = zip(indexes, self._best_prices(indexes, entry), strict=True)
        return {i: rest - entry.prices[i] for i, rest in rows if entry.prices[i] < rest}

    def _profit(self, entry: _Entry) -> float:
        """How much larger the image would be without this model. Counting stops once that is above zero."""
        leads = self._leads(entry, range(len(self._blocks)))
        order = sorted(leads, key=lambda i: -leads[i] * self._weights[i])
        profit = -entry.cost
        for start in range(0, len(order), _STEP):
            step = order[start : start + _STEP]
            # Later models stopped once they could not beat this one, so ask them again where it wins.
            for other in self._entries:
                if other is not entry:
                    leads = self._leads(entry, step)
                    self._measure(other, {i: entry.prices[i] + lead for i, lead in leads.items()})
            profit += sum(self._weights[i] * lead for i, lead in self._leads(entry, step).items())
            if profit > 0:
                break
        return profit
