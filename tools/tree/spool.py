"""Turns a tar stream, compressed or not, into a plain file that can be read in any order."""

import bz2
import gzip
import io
import lzma
import os
import re
import tempfile
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

import zstandard

from ..base.errors import Error
from .tar_parser import BLOCK, starts_tar
from .tar_reader import not_an_archive

_CHUNK = 1 << 20
_ZSTD_BITE = 2048  # zstd can expand 32,768-fold, and its decoder takes no output limit
_ZSTD_MAGIC = re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18")  # pzstd starts with a skippable frame


def spool(stream: BinaryIO, label: str, out: BinaryIO) -> None:
    """Copy all of the archive into the temporary file `out`."""
    for chunk in _checked_chunks(stream, label):
        try:
            if chunk.count(0) == len(chunk):
                out.truncate(out.seek(len(chunk), os.SEEK_CUR))
            else:
                out.write(chunk)
                out.flush()
        except OSError as error:
            raise Error(
                f"cannot unpack {label} in {tempfile.gettempdir()}: {error.strerror}; "
                "set TMPDIR to a place with more room"
            ) from error


def _checked_chunks(stream: BinaryIO, label: str) -> Iterator[bytes]:
    try:
        chunks = _decompress(stream)
        head = b""
        while len(head) < BLOCK and (chunk := next(chunks, None)) is not None:
            head += chunk
        if not head:
            raise Error(f"{label} is empty, not a tar archive")
        if not starts_tar(head):
            raise not_an_archive(label)
        yield head
        yield from chunks
    except EOFError as error:
        raise Error(f"{label} is truncated: its compressed data ends early") from error
    except (OSError, zlib.error, lzma.LZMAError, zstandard.ZstdError) as error:
        if isinstance(error, OSError) and error.errno:
            raise Error(f"cannot read {label}: {error.strerror}") from error
        raise Error(f"{label} is corrupt: {error}") from error


def _decompress(stream: BinaryIO) -> Iterator[bytes]:
    peeked = _Peeked(stream)
    source = io.BufferedReader(peeked)
    plain: io.BufferedIOBase = source
    # Ask the tar header first: a member's name can look like any magic number.
    magic = b"" if starts_tar(peeked.head) else peeked.head
    if _ZSTD_MAGIC.match(magic):
        return _zstd_chunks(source)
    if magic.startswith(b"\x1f\x8b"):
        plain = gzip.GzipFile(fileobj=source)
    elif magic.startswith(b"\xfd7zXZ\0"):
        plain = lzma.LZMAFile(source)  # noqa: SIM115
    elif magic.startswith(b"BZh"):
        plain = bz2.BZ2File(source)
    return iter(lambda: plain.read(_CHUNK), b"")


def _zstd_chunks(source: io.BufferedIOBase) -> Iterator[bytes]:
    """Frame by frame, because zstandard's own reader takes a truncated frame for the end."""
    decompressor = zstandard.ZstdDecompressor(max_window_size=2**31)
    data = b""
    while data := data or source.read(_ZSTD_BITE):
        frame = decompressor.decompressobj()
        yield frame.decompress(data)
        while not frame.eof:
            if not (data := source.read(_ZSTD_BITE)):
                raise EOFError
            yield frame.decompress(data)
        data = frame.unused_data


class _Peeked(io.RawIOBase):
    """A stream whose first block can be looked at before it is read, though it cannot seek."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self.head = b""
        while len(self.head) < BLOCK and (piece := stream.read(BLOCK - len(self.head))):
            self.head += piece
        self._unread = io.BytesIO(self.head)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._unread.read(len(buffer)) or self._stream.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)
