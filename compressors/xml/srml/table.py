"""The learning table of one attribute: a row for each element, a column for each attribute near it."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from .compaction import VAR
from .document import Element, is_declaration
from .evaluation import locate
from .rules import ROOT, THIS, Expr, data, reference
from .values import Value

_MAX_COLUMNS = 32
_CHILDREN = 2  # of each name


class Column(NamedTuple):
    learner: str
    """The copy learner that it belongs to."""
    expr: Expr
    values: list[Value]


class Guess(NamedTuple):
    gain: float
    """The bytes that the expression saves on some rows, less its own."""
    expr: Expr


def mark_cost(name: str) -> int:
    """What it takes, at most, to note that an element lacks this attribute."""
    return len(f' {VAR}="{name}"'.encode())


def columns(rows: Sequence[Element], inherited: bool) -> list[Column]:
    """The attributes that a rule in this context can see, the commonest first."""
    seen: Counter[tuple[str, str, str, int]] = Counter()
    for row in rows:
        for name in row.attributes:
            seen["sibling", name, THIS, 0] += 1
            seen["sibling", name, THIS, -1] += 1
        if inherited and row.parent:
            seen.update(("parent", name, ROOT, 0) for name in row.parent.attributes)
        elif not inherited:
            for tag, children in row.named.items():
                for number, child in enumerate(children[:_CHILDREN]):
                    seen.update(("child", name, tag, number and number + 1) for name in child.attributes)
    found = []
    for (learner, name, element, num), _ in seen.most_common(_MAX_COLUMNS):
        if not is_declaration(name) and (learner != "child" or not element.startswith("srml:")):
            expr = reference(name, element, num)
            places = (locate(expr, row.parent or row if inherited else row, row) for row in rows)
            found.append(
                Column(learner, expr, [place.attributes.get(name) if place else None for place in places])
            )
    return found


class Table:
    def __init__(
        self,
        name: str,
        rows: Sequence[Element],
        sizes: Mapping[Element, Mapping[str, int]],
        near: Iterable[Column],
        scale: float,
        mark: int,
    ) -> None:
        """Each row stands for `scale` elements. `sizes` has each row's removable attributes.

        A guess for an attribute that is absent costs `mark`.
        """
        self.target = [row.attributes.get(name) for row in rows]
        self.columns = [column for column in near if column.expr != reference(name)]
        self.rows = range(len(rows))
        self._savings = [sizes[row].get(name, 0) * scale for row in rows]
        self._mark = mark * scale
        self._copying = [self._gains(column.values) for column in self.columns]

    def _gains(self, values: list[Value]) -> list[float]:
        return [
            saving if guess == actual else -self._mark if actual is None else 0
            for guess, actual, saving in zip(values, self.target, self._savings, strict=True)
        ]

    def copies(self, rows: Sequence[int]) -> list[Guess]:
        """For each column, what copying it gains."""
        return [
            Guess(sum(map(gains.__getitem__, rows)) - len(column.expr.dump()), column.expr)
            for column, gains in zip(self.columns, self._copying, strict=True)
        ]

    def constant(self, rows: Sequence[int]) -> Guess:
        """The best constant, which may be no-data."""
        gains: dict[Value, float] = {}
        for row in rows:
            value = self.target[row]
            gains[value] = gains.get(value, 0) + (self._mark if value is None else self._savings[row])
        marks = gains.pop(None, 0)
        best = max(gains, key=lambda value: gains[value] - len(value or ""), default=None)
        options = [(0.0, data(None)), (gains.get(best, 0) - marks, data(best))]
        return best_of(Guess(gain - len(expr.dump().encode()), expr) for gain, expr in options)


def best_of(guesses: Iterable[Guess]) -> Guess:
    return max(guesses, key=lambda guess: guess.gain)
