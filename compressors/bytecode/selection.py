"""Chooses among patterns that compete for the same code. A pattern gets what those before it left."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from ._kernel import MACRO_LIMIT
from .model import Pattern
from .patterns import Candidate

EXHAUSTIVE_LIMIT = 12


class Selection(NamedTuple):
    patterns: list[Pattern]
    saving: int
    """Bytes of code saved, less the dictionary's."""


def _apply(candidates: Iterable[Candidate]) -> Iterator[tuple[Candidate, int]]:
    """Each candidate that adds to the saving of those accepted before it, with what it adds."""
    covered = 0
    blocked: dict[int, int] = {}  # For each length, the places from which it would reach covered code.
    for candidate in candidates:
        length = len(candidate.pattern)
        if length not in blocked:
            blocked[length] = 0
            for offset in range(length):
                blocked[length] |= covered >> offset
        places = candidate.places ^ (candidate.places & blocked[length])
        if (saving := candidate.saving(places)) > 0:
            covered |= (places << length) - places
            blocked.clear()
            yield candidate, saving


def first_heuristic(candidates: Sequence[Candidate]) -> Selection:
    """One pass, which keeps each pattern that improves the result.

    If more do than there are free opcodes, the pass is repeated with those that added most.
    """
    kept = list(_apply(candidates))
    if len(kept) > MACRO_LIMIT:
        best = sorted(range(len(kept)), key=lambda index: -kept[index][1])[:MACRO_LIMIT]
        kept = list(_apply([kept[index][0] for index in sorted(best)]))
    return Selection([candidate.pattern for candidate, _ in kept], sum(saving for _, saving in kept))


def _best(orders: Iterable[Sequence[Candidate]]) -> Selection:
    return max(map(first_heuristic, orders), key=lambda found: found.saving, default=Selection([], 0))


def second_heuristic(candidates: Sequence[Candidate]) -> Selection:
    """The best of the passes that start at each pattern in turn and wrap around."""
    return _best([*candidates[start:], *candidates[:start]] for start in range(len(candidates)))


def exhaustive(candidates: Sequence[Candidate]) -> Selection:
    """The best of all subsets."""
    subsets = range(1 << len(candidates))
    return _best([c for index, c in enumerate(candidates) if subset >> index & 1] for subset in subsets)


def select(candidates: Sequence[Candidate], heuristic: str) -> Selection:
    """Try every subset of a few ranked candidates, and the named heuristic on more."""
    if len(candidates) <= EXHAUSTIVE_LIMIT:
        return exhaustive(candidates)
    return {"first": first_heuristic, "second": second_heuristic}[heuristic](candidates)
