"""Mounts a filesystem and serves it until it is unmounted or told to stop."""

import os
import signal
import tempfile
from collections.abc import Callable, Iterable

import pyfuse3
import trio

from flashsim.nand import PowerCut

from ..files.filesystem import Filesystem
from .background import Background
from .operations import Control, Operations
from .transport import Transport

_TASKS = 12  # requests that can wait for other threads at once


class MountError(Exception):
    """libfuse refused to mount; the message is its own."""


def serve(
    fs: Filesystem, mountpoint: str, options: Iterable[str], control: Control, ready: Callable[[], None]
) -> None:
    """Raises PowerCut, and leaves the mount dead, if the chip's power is cut. The caller closes `fs`."""
    transport = Transport()
    background = Background(fs, transport)
    with transport.installed():
        _mount(Operations(fs, background, control), mountpoint, {*options, "default_permissions"})
        try:
            trio.run(_run, transport, background, ready)
        except BaseException as error:
            if _is_power_cut(error):
                raise PowerCut from None
            pyfuse3.close()
            raise
        pyfuse3.close()


def _mount(operations: Operations, mountpoint: str, options: set[str]) -> None:
    """libfuse and fusermount3 give their reasons on standard error alone."""
    stderr = os.dup(2)
    with tempfile.TemporaryFile() as said:
        os.dup2(said.fileno(), 2)
        try:
            pyfuse3.init(operations, mountpoint, options)
        except RuntimeError as error:
            said.seek(0)
            raise MountError(" ".join(said.read().decode(errors="replace").split()) or str(error)) from None
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)


async def _run(transport: Transport, background: Background, ready: Callable[[], None]) -> None:
    async def watch() -> None:
        with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
            await transport.started.wait()
            ready()
            nursery.start_soon(background.run)
            async for _ in signals:
                pyfuse3.terminate()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(watch)
        await pyfuse3.main(_TASKS, _TASKS)
        nursery.cancel_scope.cancel()


def _is_power_cut(error: BaseException) -> bool:
    return isinstance(error, PowerCut) or any(map(_is_power_cut, getattr(error, "exceptions", ())))
