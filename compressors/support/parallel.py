"""Spreads work over threads. The kernels and libraries that do it release the GIL."""

import os
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from ..coder import BLOCK_SIZE, Block, Codec

_BATCH = 64

T = TypeVar("T")
R = TypeVar("R")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1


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


class IdleCores:
    """Lends the cores that no other caller is using to one call, to shorten its wait."""

    def __init__(self) -> None:
        self._idle = cores()
        self._lock = threading.Lock()

    def share(self, work: Callable[[Sequence[T]], None], items: Sequence[T], least: int) -> None:
        """Call `work` on runs of at least `least` items, side by side. This thread takes the first."""
        with self._lock:
            count = max(1, min(self._idle, len(items) // least))
            self._idle -= count
        errors: list[Exception] = []

        def run(number: int) -> None:
            try:
                work(items[len(items) * number // count : len(items) * (number + 1) // count])
            except Exception as error:
                errors.append(error)

        try:
            helpers = [threading.Thread(target=run, args=(number,)) for number in range(1, count)]
            for helper in helpers:
                helper.start()
            run(0)
            for helper in helpers:
                helper.join()
        finally:
            with self._lock:
                self._idle += count
        if errors:
            raise errors[0]


idle_cores = IdleCores()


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
