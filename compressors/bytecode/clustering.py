"""Finds wildcard patterns by agglomerative clustering of equally long strings.

The distance of two clusters is the log-likelihood that is lost when one table of byte frequencies per
position has to describe both. For two single strings, that is in proportion to their Hamming distance.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from .model import Pattern

_UNIT = 1 << 16  # Distances are integers, so that ties fall the same way on every machine.
_FAR = 1 << 62
_OUTLIERS = 2


class Cluster(NamedTuple):
    strings: Mapping[bytes, int]
    """How often each occurs."""
    children: tuple["Cluster", ...] = ()
    distance: float = 0.0
    """Between its children, in nats."""

    def pattern(self, threshold: float) -> Pattern:
        """At each position the commonest byte, or a wildcard if its share is below the threshold."""
        total = sum(self.strings.values())
        pattern = []
        for column in zip(*self.strings, strict=True):
            counts: Counter[int] = Counter()
            for byte, count in zip(column, self.strings.values(), strict=True):
                counts[byte] += count
            byte, count = counts.most_common(1)[0]
            pattern.append(byte if count / total >= threshold else None)
        return tuple(pattern)


def build_tree(strings: Mapping[bytes, int]) -> Cluster:
    """Merge the two nearest clusters until one is left. Time and memory grow with len(strings) squared."""
    clusters = [Cluster({string: count}) for string, count in strings.items()]
    count, sizes = len(clusters), np.array(list(strings.values()), np.int64)
    table = np.array([list(string) for string in strings], np.int64)
    length = table.shape[1]
    # One row for each pair of a position and a byte that occurs there, one column for each cluster.
    cells, rows = np.unique((table + 256 * np.arange(length)).ravel(), return_inverse=True)
    counts = np.zeros((len(cells), count), np.int64)
    counts[rows, np.arange(count).repeat(length)] = sizes.repeat(length)
    steps = np.arange(2 * sizes.sum() + 1)
    n_log_n = np.rint(steps * np.log(np.maximum(steps, 1)) * _UNIT).astype(np.int64)
    alive = np.ones(count, bool)
    distances = np.empty((count, count), np.int64)

    def measure(one: int) -> None:
        others = counts[np.flatnonzero(counts[:, one])]
        own = others[:, one : one + 1]
        shared = (n_log_n[others + own] - n_log_n[others] - n_log_n[own]).sum(axis=0)
        lost = length * (n_log_n[sizes + sizes[one]] - n_log_n[sizes] - n_log_n[sizes[one]]) - shared
        distances[one] = distances[:, one] = np.where(alive, lost, _FAR)
        distances[one, one] = _FAR

    for index in range(count):
        measure(index)
    nearest = distances.min(axis=1)
    for _ in range(count - 1):
        one = int(nearest.argmin())
        other = int(distances[one].argmin())
        pair = clusters[one], clusters[other]
        clusters[one] = Cluster({**pair[0].strings, **pair[1].strings}, pair, int(nearest[one]) / _UNIT)
        stale = alive & ((distances[one] == nearest) | (distances[other] == nearest))
        counts[:, one] += counts[:, other]
        sizes[one] += sizes[other]
        alive[other] = False
        distances[other] = distances[:, other] = _FAR
        measure(one)
        nearest = np.minimum(nearest, distances[one])
        nearest[stale] = distances[stale].min(axis=1)
    return clusters[int(alive.argmax())]


def tree_patterns(root: Cluster) -> Iterator[Pattern]:
    """The patterns of the highest clusters in which at least half of the positions are fixed."""
    pending = [root]
    while pending:
        cluster = pending.pop()
        total = sum(cluster.strings.values())
        pattern = cluster.pattern(max(total - _OUTLIERS, total // 2 + 1) / total)
        if 2 * pattern.count(None) <= len(pattern):
            yield pattern
        else:
            pending += reversed(cluster.children)
