"""What the daemon does beside answering: waiting for other threads, timed flushes and idle upkeep."""

import logging
from collections.abc import Callable
from typing import TypeVar

import trio

from ..files.filesystem import Filesystem
from .transport import Transport

_log = logging.getLogger(__name__)
_T = TypeVar("_T")

_TICK = 0.5  # seconds
_FLUSH_TICKS = 5  # leaves half of the promised 5 seconds for compression


class Background:
    def __init__(self, fs: Filesystem, transport: Transport) -> None:
        self._fs = fs
        self._writeback = fs.writeback
        self._transport = transport

    async def in_thread(self, work: Callable[[], _T]) -> _T:
        self._transport.waiting_handlers += 1
        try:
            return await trio.to_thread.run_sync(work)
        finally:
            self._transport.waiting_handlers -= 1

    async def shorten_queue(self, length: int) -> None:
        """Store closed batches until `length` are left, without holding up other requests."""
        writeback = self._writeback
        # Counted, so that a steady writer cannot keep a caller here for ever.
        target = writeback.stored + writeback.queued - length
        while writeback.stored < target:
            if job := writeback.unfinished():
                await self.in_thread(job.result)
            else:
                writeback.store_oldest()

    async def drain(self) -> None:
        if not self._fs.store.frozen:
            self._writeback.close_batch()
            await self.shorten_queue(0)

    async def sync(self) -> None:
        """Put on flash all that was accepted before this call, without waiting for what comes meanwhile."""
        if self._fs.store.frozen:
            self._writeback.sync()  # raises if anything is lost
        else:
            await self.drain()
            self._fs.store.sync()

    async def run(self) -> None:
        writeback = self._writeback
        flushed, ticks = 0, 0
        await self._attempt(self._fs.reclaim_orphans)
        while True:
            seen = writeback.changes
            await trio.sleep(_TICK)
            if self._fs.store.frozen:
                continue
            if writeback.changes != flushed:
                ticks += 1
                if ticks >= _FLUSH_TICKS:
                    flushed, ticks = writeback.changes, 0
                    await self._attempt(self._fs.store.sync)
            else:
                while writeback.changes == seen and await self._attempt(self._fs.store.tidy):
                    await trio.sleep(0.001)

    async def _attempt(self, work: Callable[[], object]) -> object:
        try:
            await self.drain()
            return work()
        except Exception:
            if not self._fs.store.frozen:  # the store has logged its own
                _log.exception("background work failed")
            return None
