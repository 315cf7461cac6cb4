"""The decision tree learner: binary ID3 on tests for equality, pruned by bytes."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from math import log2

from .rules import Expr, data
from .table import Column, Guess, Table, best_of
from .values import Value

_MAX_DEPTH = 8
_DOMINANT = 5  # A value counts if it occurs more often than this.


def _bits(counts: Iterable[int]) -> float:
    """The entropy of rows with these class counts, times their number."""
    kept = [count for count in counts if count]
    return sum(kept) * log2(sum(kept) or 1) - sum(count * log2(count) for count in kept)


def _classes(table: Table) -> list[Hashable]:
    """What a leaf would have to say for each row: a dominant value, a copy, or nothing of use."""
    counts = Counter(table.target)
    gains = [guess.gain for guess in table.copies(table.rows)]
    hits = [
        sum(a == b and counts[a] <= _DOMINANT for a, b in zip(column.values, table.target, strict=True))
        for column in table.columns
    ]
    copied = table.columns[max(range(len(hits)), key=lambda i: (hits[i], gains[i]))].values
    return [
        value if value is None or counts[value] > _DOMINANT else value == copy
        for value, copy in zip(table.target, copied, strict=True)
    ]


def _best_test(table: Table, classes: list[Hashable], rows: Sequence[int]) -> tuple[Column, Value] | None:
    labels = [classes[row] for row in rows]
    total = Counter(labels)
    whole = sum(count * log2(count) for count in total.values())
    best, least = None, _bits(total.values()) - 1
    for column in table.columns if len(total) > 1 else ():
        by_value: dict[Value, dict[Hashable, int]] = {}
        for (value, label), count in Counter(
            zip(map(column.values.__getitem__, rows), labels, strict=True)
        ).items():
            by_value.setdefault(value, {})[label] = count
        for value, inside in by_value.items():
            rest = len(rows) - sum(inside.values())
            if rest and len(rows) - rest > _DOMINANT:
                # The other side differs from the whole only in the classes that this side has.
                terms = whole
                for label, count in inside.items():
                    left = total[label] - count
                    terms += left * log2(left or 1) - total[label] * log2(total[label])
                bits = _bits(inside.values()) + rest * log2(rest) - terms
                if bits < least - 1e-6:
                    best, least = (column, value), bits
    return best


def _grow(table: Table, classes: list[Hashable], rows: Sequence[int], depth: int) -> Guess:
    leaf = best_of([table.constant(rows), *table.copies(rows)])
    test = _best_test(table, classes, rows) if depth < _MAX_DEPTH else None
    if test is None:
        return leaf
    column, value = test
    yes = _grow(table, classes, [row for row in rows if column.values[row] == value], depth + 1)
    no = _grow(table, classes, [row for row in rows if column.values[row] != value], depth + 1)
    condition = Expr("binary-op", {"op": "equal"}, [column.expr, data(value)])
    gain = yes.gain + no.gain - len(Expr("if-expr", {}, [condition]).dump().encode())
    return best_of([leaf, Guess(gain, Expr("if-expr", {}, [condition, yes.expr, no.expr]))])


def grow_tree(table: Table) -> Guess | None:
    """The best tree, if it is better than a single leaf."""
    guess = _grow(table, _classes(table), table.rows, 0) if table.columns else None
    return guess if guess and guess.expr.tag == "if-expr" else None
