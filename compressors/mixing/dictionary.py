"""Chooses the blocks that a mixing model is primed with."""

import heapq
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_GRAM = 6
_HASH_BITS = 22


def _grams(block: bytes) -> NDArray[np.uint32]:
    """The distinct hashes of the block's substrings of _GRAM bytes."""
    words = np.ndarray(max(len(block) - _GRAM + 1, 0), "<u8", block + bytes(8), strides=(1,))
    hashes = (words << np.uint64(64 - 8 * _GRAM) >> np.uint64(8)) * np.uint64(0x9E3779B97F4A7C15)
    ordered = np.sort((hashes >> np.uint64(64 - _HASH_BITS)).astype(np.uint32))
    return np.concatenate((ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]))


def choose_dictionary(blocks: Sequence[bytes], size: int) -> list[int]:
    """The indexes of blocks of at most `size` bytes in all, best first. Needs 4 bytes for each byte given.

    Each step takes the block that, for its length, has the most substrings which other blocks have too
    and the dictionary still lacks.
    """
    grams = [_grams(block) for block in blocks]
    holders = np.zeros(1 << _HASH_BITS, np.int32)
    for hashes in grams:
        holders[hashes] += 1

    def rank(index: int) -> tuple[float, int]:
        others = int(np.maximum(holders[grams[index]] - 1, 0).sum())
        return -others / max(len(blocks[index]), 1), index

    queue = sorted(map(rank, range(len(blocks))))
    chosen = []
    while queue:
        _, index = heapq.heappop(queue)
        if len(blocks[index]) > size or not (fresh := rank(index))[0]:
            continue
        if queue and fresh > queue[0]:  # Worth only falls, so the others' old ranks are bounds.
            heapq.heappush(queue, fresh)
            continue
        chosen.append(index)
        size -= len(blocks[index])
        holders[grams[index]] = 0
    return chosen
