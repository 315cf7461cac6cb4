"""What FUSE does not show: sync, syncfs, the range of an msync, and pages that are dirty in a mapping."""

import ctypes
import mmap
import os
import socket
import stat
import struct
from contextlib import suppress

from fsd.files.records import BLOCK

from ...host.mounttable import require_mount
from . import seccomp

_MS_SYNC, _WRITE_AND_WAIT = 4, 7  # for msync and sync_file_range
_SPAN = struct.Struct("=3Q")  # an inode, its first block and the end
_STOP = b"stop"
_libc = ctypes.CDLL(None)


class Syncs:
    """Made before the daemon and the command are forked. Each of the three processes has its methods."""

    def __init__(self, directory: str, *, writes_back: bool) -> None:
        """With `writes_back`, the daemon gets dirty pages before each sync, so that they can overtake it."""
        self.has_mapped = False
        self.problem = ""  # why nothing was seen
        self._mapped: dict[int, int] = {}  # our own descriptors, by inode
        self._listeners: list[int] = []
        self._directory, self._writes_back = directory, writes_back
        self._ours, self._theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        self._span = mmap.mmap(-1, _SPAN.size)

    def start_in_command(self) -> None:
        try:
            listener = seccomp.listen()
        except OSError as error:
            self._theirs.sendall(str(error.strerror).encode())
        else:
            socket.send_fds(self._theirs, [b"\0"], [listener])
            os.close(listener)

    def span_in_daemon(self, number: int) -> range | None:
        """The blocks that the fdatasync in progress is for, if it is an msync."""
        inode, first, end = _SPAN.unpack(self._span)
        if inode != number:
            return None
        _SPAN.pack_into(self._span, 0, 0, 0, 0)
        return range(first, end)

    def stop_in_daemon(self) -> None:
        """Have the command killed."""
        self._theirs.sendall(_STOP)

    def descriptors(self) -> list[int]:
        return [self._ours.fileno(), *self._listeners]

    def attend(self, fd: int) -> bool:
        """To one of the descriptors, which is readable. Says whether the command may go on."""
        if fd not in self._listeners:
            message, fds, _, _ = socket.recv_fds(self._ours, 1000, 1)
            self._listeners += fds
            if not fds and message != _STOP:
                self.problem = message.decode()
            return message != _STOP
        if request := seccomp.receive(fd):
            is_done = False
            with suppress(OSError):  # the process is gone, or its arguments are wrong: the kernel will say so
                is_done = self._perform(request)
            seccomp.answer(fd, request, is_done=is_done)
        return True

    def release(self) -> None:
        """The command has ended."""
        self._ours.setblocking(False)
        with suppress(BlockingIOError):  # its message, if it was too quick for us
            self.attend(self._ours.fileno())
        for fd in [*self._mapped.values(), *self._listeners]:
            with suppress(OSError):
                os.close(fd)
        self._mapped, self._listeners = {}, []

    def close(self) -> None:
        self._ours.close()
        self._theirs.close()

    def _perform(self, request: seccomp.Request) -> bool:
        call, arguments = request.call, request.arguments
        if call == "mmap":
            self._note_mapping(f"/proc/{request.pid}/fd/{arguments[4] & 0xFFFFFFFF}")
            return False
        if call == "sync" or (
            call == "syncfs" and self._is_ours(f"/proc/{request.pid}/fd/{arguments[0] & 0xFFFFFFFF}")
        ):
            _SPAN.pack_into(self._span, 0, 0, 0, 0)
            for fd in self._mapped.values():
                os.fsync(fd)
            # The host's own disks are spared: they are not under test, and may take long.
            return not require_mount(self._directory).ask("sync")
        for fd in self._mapped.values() if self._writes_back else ():
            _libc.sync_file_range(fd, ctypes.c_int64(0), ctypes.c_int64(0), _WRITE_AND_WAIT)
        if call == "msync" and arguments[2] & _MS_SYNC and self._mapped:
            self._note_span(request.pid, *arguments[:2])
        return False

    def _is_ours(self, path: str) -> bool:
        return os.stat(path).st_dev == os.stat(self._directory).st_dev

    def _note_mapping(self, link: str) -> None:
        is_writable = os.lstat(link).st_mode & stat.S_IWUSR
        if is_writable and self._is_ours(link) and (inode := os.stat(link).st_ino) not in self._mapped:
            self.has_mapped = True
            self._mapped[inode] = os.open(link, os.O_RDONLY)

    def _note_span(self, pid: int, address: int, length: int) -> None:
        with open(f"/proc/{pid}/maps", "rb") as maps:
            for line in maps:
                addresses, _, offset, _, inode, *path = line.split(maxsplit=5)
                low, high = (int(end, 16) for end in addresses.split(b"-"))
                if low <= address and address + length <= high and path[0:1] and self._holds(path[0]):
                    start = int(offset, 16) + address - low
                    _SPAN.pack_into(self._span, 0, int(inode), start // BLOCK, -(-(start + length) // BLOCK))

    def _holds(self, path: bytes) -> bool:
        return path.startswith(os.fsencode(self._directory) + b"/")
