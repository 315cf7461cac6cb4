"""Groups blocks that look alike, so that each group can have a model of its own."""

from collections.abc import Sequence

import numpy as np

_ROUNDS = 12


def cluster_blocks(blocks: Sequence[bytes], count: int, seed: int) -> list[int]:
    """A cluster number below `count` for each block, by k-means on the roots of its byte frequencies."""
    counts = np.array([np.bincount(np.frombuffer(block, np.uint8), minlength=256) for block in blocks])
    # Whole numbers keep every sum exact, so the result is the same on any machine.
    points = np.rint(np.sqrt(counts * 65536 // np.maximum(counts.sum(1, keepdims=True), 1))).astype(np.int32)
    rng = np.random.default_rng(seed)
    centres = points[[rng.integers(len(points))]]
    nearest = ((points - centres[0]) ** 2).sum(1)
    while len(centres) < count and nearest.any():
        centres = np.vstack([centres, points[rng.choice(len(points), p=nearest / nearest.sum())]])
        nearest = np.minimum(nearest, ((points - centres[-1]) ** 2).sum(1))
    for _ in range(_ROUNDS):
        labels = ((centres**2).sum(1) - 2 * np.einsum("ij,kj->ik", points, centres)).argmin(1)
        for number in np.unique(labels):
            centres[number] = np.rint(points[labels == number].mean(0))
    return [int(label) for label in labels]
