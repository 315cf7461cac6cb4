"""Reads the xattrs of a file of the host."""

import ctypes
import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from . import acl
from .limits import XATTR_VALUE_MAX


def read_xattrs(path: bytes, mode: int) -> dict[bytes, bytes]:
    xattrs: dict[bytes, bytes] = {}
    if "FAKEROOTKEY" in os.environ:  # fakeroot shows only the xattrs that were set under it
        with _where_supported():
            xattrs = _behind_fakeroot(path, mode)
    with _where_supported():
        for name in os.listxattr(path, follow_symlinks=False):
            xattrs[os.fsencode(name)] = os.getxattr(path, name, follow_symlinks=False)
    return xattrs


@contextmanager
def _where_supported() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno != errno.ENOTSUP:
            raise


def _behind_fakeroot(path: bytes, mode: int) -> dict[bytes, bytes]:
    buffer = ctypes.create_string_buffer(XATTR_VALUE_MAX)  # the list of names has the same limit

    def call(function: str, *arguments: bytes) -> bytes:
        length = getattr(_libc(), function)(*arguments, buffer, ctypes.c_size_t(len(buffer)))
        if length < 0:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        return ctypes.string_at(buffer, length)

    xattrs = {name: call("lgetxattr", path, name) for name in call("llistxattr", path).split(b"\0")[:-1]}
    acl.follow_mode(xattrs, mode)  # the real ACL goes with the real mode
    return xattrs


@cache
def _libc() -> ctypes.CDLL:
    """Opened by name, the C library gives its own functions, not the preloaded ones."""
    return ctypes.CDLL("libc.so.6", use_errno=True)
