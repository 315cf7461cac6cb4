"""Spreads training work over threads. The kernels and libraries that do it release the GIL."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from .coder import BLOCK_SIZE, Block, Codec

_BATCH = 64

T = TypeVar("T")
R = TypeVar("R")


def run_all(work: Callable[[T], R], items: Iterable[T], jobs: int) -> list[R]:
    """`work` applied to each item, in order. After an error or Ctrl-C no further item is started."""
    if jobs <= 1:
        return [work(item) for item in items]
    from concurrent.futures import ThreadPoolExecutor  # Slow to import, and mounting never needs it.

    pool = ThreadPoolExecutor(jobs)
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)


def payload_sizes(codec: Codec, blocks: Sequence[Block], limits: Sequence[int], jobs: int) -> list[int]:
    """Each block's payload length; more than a block's size where it is declined or over its limit."""

    def measure(start: int) -> list[int]:
        batch, bounds = blocks[start : start + _BATCH], limits[start : start + _BATCH]
        payloads = codec.encode([block.data for block in batch], [block.offset for block in batch], bounds)
        return [
            BLOCK_SIZE + 1 if payload is None or len(payload) > bound else len(payload)
            for payload, bound in zip(payloads, bounds, strict=True)
        ]

    return [size for sizes in run_all(measure, range(0, len(blocks), _BATCH), jobs) for size in sizes]
