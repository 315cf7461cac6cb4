"""Has the kernel stop a process and its children at the system calls that sync or map files, and ask us.

This is seccomp's user notification. It needs Linux 5.5 and no root, and the program may be static.
"""

import ctypes
import errno
import fcntl
import os
import platform
import struct
from contextlib import suppress
from typing import NamedTuple

_CALLS = ("sync", "syncfs", "fsync", "fdatasync", "msync", "mmap")
_GENERIC = 81, 267, 82, 83, 227, 222
# By AUDIT_ARCH. On a 32-bit machine the last is mmap2.
_NUMBERS = {
    0xC000003E: (162, 306, 74, 75, 26, 9),  # x86-64
    0x40000003: (36, 344, 118, 148, 144, 192),  # i386
    0x40000028: (36, 373, 118, 148, 144, 192),  # ARM
    0xC00000B7: _GENERIC,  # AArch64
    0xC00000F3: _GENERIC,  # RISC-V 64
}
_SECCOMP = {
    "x86_64": 317,
    "i686": 354,
    "armv6l": 383,
    "armv7l": 383,
    "armv8l": 383,
    "aarch64": 277,
    "riscv64": 277,
}

# From <linux/seccomp.h>, <linux/filter.h> and <linux/prctl.h>.
_SET_MODE_FILTER, _NEW_LISTENER, _WAIT_KILLABLE, _SET_NO_NEW_PRIVS = 1, 1 << 3, 1 << 5, 38
_LOAD, _IF_EQUAL, _IF_ANY, _RETURN = 0x20, 0x15, 0x45, 0x06
_ALLOW, _NOTIFY = 0x7FFF0000, 0x7FC00000
_NUMBER_AT, _ARCH_AT, _MAP_FLAGS_AT = 0, 4, 40
_RECEIVE, _SEND, _CONTINUE = 0xC0502100, 0xC0182101, 1
_REQUEST, _REPLY = struct.Struct("=QIIiIQ6Q"), struct.Struct("=QqiI")
_MAP_SHARED = 1

_libc = ctypes.CDLL(None, use_errno=True)


class Request(NamedTuple):
    id: int
    pid: int
    call: str
    arguments: tuple[int, ...]


def listen() -> int:
    """From now on this process is stopped at those calls. Returns the descriptor for the one who answers."""
    release = tuple(int(part) for part in platform.release().split(".")[:2] if part.isdigit())
    number = _SECCOMP.get(platform.machine())
    if number is None or release < (5, 5):
        raise OSError(errno.ENOSYS, f"not supported on Linux {platform.release()} for {platform.machine()}")
    code = ctypes.create_string_buffer(text := _filter())
    program = struct.pack("HP", len(text) // 8, ctypes.addressof(code))
    if os.geteuid():
        _libc.prctl(_SET_NO_NEW_PRIVS, *map(ctypes.c_ulong, (1, 0, 0, 0)))
    flags = _NEW_LISTENER | _WAIT_KILLABLE * (release >= (5, 19))
    arguments = *map(ctypes.c_long, (number, _SET_MODE_FILTER, flags)), program
    if (fd := _libc.syscall(*arguments)) < 0 and ctypes.get_errno() == errno.EACCES:  # root in a container
        _libc.prctl(_SET_NO_NEW_PRIVS, *map(ctypes.c_ulong, (1, 0, 0, 0)))
        fd = _libc.syscall(*arguments)
    if fd < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return int(fd)


def receive(listener: int) -> Request | None:
    """None if the caller has been interrupted meanwhile."""
    buffer = bytearray(_REQUEST.size)
    try:
        fcntl.ioctl(listener, _RECEIVE, buffer)
    except (FileNotFoundError, InterruptedError):
        return None
    identity, pid, _, number, arch, _, *arguments = _REQUEST.unpack(buffer)
    return Request(identity, pid, _CALLS[_NUMBERS[arch].index(number)], tuple(arguments))


def answer(listener: int, request: Request, *, is_done: bool) -> None:
    """The call returns 0 if we have done it, and otherwise runs."""
    with suppress(FileNotFoundError):
        fcntl.ioctl(listener, _SEND, _REPLY.pack(request.id, 0, 0, 0 if is_done else _CONTINUE))


def _filter() -> bytes:
    """Instructions are (code, jump if true, jump if false, operand)."""
    program = [(_LOAD, 0, 0, _ARCH_AT)]
    for arch, (*syncs, mmap) in _NUMBERS.items():
        ending = [
            (_IF_EQUAL, 0, 2, mmap),
            (_LOAD, 0, 0, _MAP_FLAGS_AT),
            (_IF_ANY, 1, 0, _MAP_SHARED),
            (_RETURN, 0, 0, _ALLOW),
            (_RETURN, 0, 0, _NOTIFY),
        ]
        tests = [(_IF_EQUAL, len(syncs) - at + len(ending) - 2, 0, call) for at, call in enumerate(syncs)]
        body = [(_LOAD, 0, 0, _NUMBER_AT), *tests, *ending]
        program += [(_IF_EQUAL, 0, len(body), arch), *body]
    return b"".join(struct.pack("=HBBI", *step) for step in [*program, (_RETURN, 0, 0, _ALLOW)])
