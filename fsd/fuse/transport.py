"""How pyfuse3 waits for requests, and what it tells the kernel when the mount starts.

pyfuse3 reaches trio through one module attribute, so that other event loops can stand in. We stand in with
trio itself, changed in two ways.

A request that is already waiting is taken without a pass through the scheduler, which costs several times
more than most of our handlers. Other tasks still get a turn every few milliseconds.

The reply to the kernel's first request passes through us, because pyfuse3 cannot set three of its flags.
"""

import os
import select
import socket
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace

import pyfuse3
import trio

# From <linux/fuse.h>.
_ATOMIC_O_TRUNC = 1 << 3  # off: the kernel truncates with setattr, and clears setuid bits itself
_DONT_MASK = 1 << 6  # on: the umask is ours to apply, which a default ACL overrides
_AUTO_INVAL_DATA = 1 << 12  # off: nobody else changes the files, so cached pages stay valid
_CACHE_SYMLINKS = 1 << 23
_REQUEST_FLAGS_AT, _REPLY_FLAGS_AT = 52, 28
_FLAGS = struct.Struct("=I")
_BUFFER = (1 << 20) + 4096

_TURN = 0.002  # seconds
_SPIN = 0.0003
_PATIENCE_MS = 1


class _NoLock:
    async def __aenter__(self) -> None:
        pass

    async def __aexit__(self, *_: object) -> None:
        pass


class Transport:
    def __init__(self) -> None:
        self.waiting_handlers = 0  # while there are any, they must not be kept from running
        self.started = trio.Event()
        self._poll = select.poll()
        self._device = -1
        self._handshake: tuple[socket.socket, int] | None = None
        self._lock = trio.StrictFIFOLock()
        self._closing = False
        self._turn_ends = 0.0

    @contextmanager
    def installed(self) -> Iterator[None]:
        lowlevel = SimpleNamespace(**vars(trio.lowlevel))
        lowlevel.wait_readable, lowlevel.notify_closing = self._wait_readable, self._notify_closing
        vars(pyfuse3)["trio"] = SimpleNamespace(**{**vars(trio), "lowlevel": lowlevel, "Lock": _NoLock})
        try:
            yield
        finally:
            vars(pyfuse3)["trio"] = trio

    async def _wait_readable(self, fd: int) -> None:
        if not self.started.is_set():
            if self._handshake is None:
                self._pass_request(fd)
                return
            self._pass_reply(fd, *self._handshake)
        if time.monotonic() < self._turn_ends and self._is_request_near():
            return
        async with self._lock:
            while not self._closing:
                await trio.lowlevel.wait_readable(fd)
                if self._poll.poll(0):  # unless another task took the request meanwhile
                    self._turn_ends = time.monotonic() + _TURN
                    return
        raise trio.ClosedResourceError

    def _is_request_near(self) -> bool:
        poll = self._poll.poll
        if self.waiting_handlers:
            return bool(poll(0))
        # A program's next request is usually microseconds away, and waking a core takes longer than that.
        end = time.monotonic() + _SPIN
        while time.monotonic() < end:
            if poll(0):
                return True
            os.sched_yield()
        return bool(poll(_PATIENCE_MS))

    def _notify_closing(self, fd: int) -> None:
        self._closing, self._turn_ends = True, 0.0
        trio.lowlevel.notify_closing(fd)

    def _pass_request(self, fd: int) -> None:
        """Put a socket in the device's place, and the kernel's first request in the socket."""
        request = os.read(fd, _BUFFER)
        self._device = os.dup(fd)
        ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with theirs:
            os.dup2(theirs.fileno(), fd, inheritable=False)
        ours.send(request)
        self._handshake = ours, _FLAGS.unpack_from(request, _REQUEST_FLAGS_AT)[0]

    def _pass_reply(self, fd: int, ours: socket.socket, offered: int) -> None:
        with ours:
            reply = bytearray(ours.recv(4096))
        os.dup2(self._device, fd, inheritable=False)
        os.close(self._device)
        if len(reply) > _REPLY_FLAGS_AT:
            (flags,) = _FLAGS.unpack_from(reply, _REPLY_FLAGS_AT)
            flags = flags & ~(_ATOMIC_O_TRUNC | _AUTO_INVAL_DATA) | offered & (_DONT_MASK | _CACHE_SYMLINKS)
            _FLAGS.pack_into(reply, _REPLY_FLAGS_AT, flags)
        os.write(fd, reply)
        self._poll.register(fd, select.POLLIN)
        self.started.set()
