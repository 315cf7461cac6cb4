"""The packed file's second form: the document as one stream, where the tree would cost more than it saves."""

import bz2
import io
import lzma
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain
from tempfile import SpooledTemporaryFile
from typing import IO, Any, Protocol

from ...support.inflating import inflate
from .archive import BZIP2, DEFLATE, LZMA, MAGIC, STORED, WHOLE, checksum, damaged, decoder, lzma_filters

_PIECE = 1 << 16
_WINDOW = 1 << 22


class _Encoder(Protocol):
    def compress(self, data: bytes, /) -> bytes: ...

    def flush(self) -> bytes: ...


def scratch() -> IO[bytes]:
    return SpooledTemporaryFile(4 * _PIECE)


def pieces(file: IO[bytes]) -> Iterator[bytes]:
    file.seek(0)
    return iter(lambda: file.read(_PIECE), b"")


def _encoded(encoder: _Encoder, data: Iterable[bytes]) -> Iterator[bytes]:
    yield from map(encoder.compress, data)
    yield encoder.flush()


class Rival:
    """The document under deflate, in `file`: the size to beat, and the source for other methods."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._deflater = file, zlib.compressobj(9, wbits=-15, memLevel=9)
        self._document_size = 0

    def add(self, raw: bytes) -> None:
        self._document_size += len(raw)
        self._file.write(self._deflater.compress(raw))

    def finish(self) -> int:
        self._file.write(self._deflater.flush())
        return self._file.tell()

    def dump(self) -> Iterator[bytes]:
        """The packed file, under the best method."""
        others: list[tuple[int, _Encoder]] = [
            (DEFLATE, zlib.compressobj(9, wbits=-15, memLevel=8)),  # in shorter blocks
            (LZMA, lzma.LZMACompressor(lzma.FORMAT_RAW, filters=lzma_filters(self._document_size))),
            (BZIP2, bz2.BZ2Compressor()),
        ]
        best_method, best = DEFLATE, self._file
        best_size = best.tell()
        with scratch() as one, scratch() as other:
            for method, encoder in others:
                trial = other if best is one else one
                trial.truncate(trial.seek(0))
                for piece in _encoded(encoder, _decoded(DEFLATE, pieces(self._file))):
                    trial.write(piece)
                if trial.tell() < best_size:
                    best_method, best, best_size = method, trial, trial.tell()
            yield MAGIC + bytes([WHOLE])
            crc = 0
            for piece in chain([bytes([best_method])], pieces(best)):
                crc = zlib.crc32(piece, crc)
                yield piece
            yield checksum(crc)


def _decoded(method: int, stored: Iterable[bytes]) -> Iterator[bytes]:
    if not STORED < method <= BZIP2:
        raise damaged("an unknown method")
    stream = decoder(method, _WINDOW)
    for data in stored:
        if stream.eof:
            raise damaged("bytes follow its end")
        try:
            yield from inflate(stream, data, _PIECE)
        except (zlib.error, lzma.LZMAError, OSError) as error:
            raise damaged(str(error)) from None
    if stream.unused_data or not stream.eof:
        raise damaged("its stream has the wrong size")


def read_whole(file: IO[bytes]) -> Iterator[bytes]:
    """The document, from the rest of a packed file. Nothing comes before its checksum is checked."""
    with scratch() as stored:
        method, tail = file.read(1), b""
        crc = zlib.crc32(method)
        while data := file.read(_PIECE):
            data = tail + data
            data, tail = data[:-4], data[-4:]
            crc = zlib.crc32(data, crc)
            stored.write(data)
        if tail != checksum(crc):
            raise damaged("it ends early, or its checksum is wrong")
        yield from _decoded(method[0], pieces(stored))


class PieceReader(io.RawIOBase):
    """A file of pieces, none of which is empty."""

    def __init__(self, source: Iterator[bytes]) -> None:
        self._source, self._rest = source, b""

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._rest or next(self._source, b"")
        data, self._rest = data[: len(buffer)], data[len(buffer) :]
        buffer[: len(data)] = data
        return len(data)
