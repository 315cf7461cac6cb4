"""The packed file: a header, frames of separately compressed containers, and a checksum."""

import bz2
import lzma
import zlib
from collections.abc import Iterator
from io import BytesIO
from typing import BinaryIO, NamedTuple

from ...support.inflating import Decoder
from ..scan import text_codec

MAGIC = b"\x89XSQ"
FRAMED, WHOLE = 1, 2  # the forms, in the place of a version
MAX_FRAME = 64 << 20  # all that a frame's containers hold, and all the text that they make
_SMALL = 16 << 10  # A smaller container compresses badly alone,
_SHARED = 64 << 10  # so it shares a stream of up to this size.
_MAX_STREAMS = 1 << 14
STORED, DEFLATE, LZMA, BZIP2 = range(4)


class ArchiveError(ValueError):
    """The input is not a packed document, or it is damaged."""


def damaged(cause: str) -> ArchiveError:
    return ArchiveError(f"the packed file is damaged: {cause}")


def put(out: bytearray, number: int) -> None:
    while number > 127:
        out.append(number & 127 | 128)
        number >>= 7
    out.append(number)


def put_bytes(out: bytearray, data: bytes | bytearray) -> None:
    put(out, len(data))
    out += data


class Reader:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def take(self, size: int) -> bytes:
        data = self._file.read(size)
        if len(data) != size:
            raise damaged("it ends early")
        return data

    def number(self, limit: int = MAX_FRAME) -> int:
        number = 0
        for shift in range(0, 35, 7):
            byte = self.take(1)[0]
            number |= (byte & 127) << shift
            if byte < 128 and number <= limit:
                return number
            if byte < 128:
                break
        raise damaged("an impossible number")

    def string(self, limit: int = MAX_FRAME) -> bytes:
        return self.take(self.number(limit))

    def finish(self) -> None:
        if self._file.read(1):
            raise damaged("bytes follow its end")


def lzma_filters(size: int) -> list[dict[str, int]]:
    return [{"id": lzma.FILTER_LZMA2, "preset": 6, "pb": 0, "dict_size": min(max(size, 4096), 1 << 22)}]


def _squeeze(data: bytes | bytearray) -> bytes:
    """A stream: the method, the content under the best back end, and a checksum."""
    options = [
        bytes(data),
        zlib.compress(data, 9)[2:-4],
        lzma.compress(data, lzma.FORMAT_RAW, filters=lzma_filters(len(data))),
        bz2.compress(data),
    ]
    best = min(options, key=len)
    stream = bytes([options.index(best)]) + best
    return stream + checksum(zlib.crc32(stream))


def checksum(crc: int) -> bytes:
    return crc.to_bytes(4, "little")


def decoder(method: int, size: int) -> Decoder:
    if method == LZMA:
        return lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=lzma_filters(size))
    return zlib.decompressobj(-15) if method == DEFLATE else bz2.BZ2Decompressor()


def _expand(stream: bytes, size: int) -> bytes:
    if len(stream) < 5 or checksum(zlib.crc32(stream[:-4])) != stream[-4:]:
        raise damaged("a checksum is wrong")
    method, data = stream[0], stream[1:-4]
    try:
        if STORED < method <= BZIP2:
            data = decoder(method, size).decompress(data, size + 1)
    except (zlib.error, lzma.LZMAError, OSError) as error:
        raise damaged(str(error)) from None
    if len(data) != size or method > BZIP2:
        raise damaged("a container has the wrong size")
    return data


class Stream:
    """One container, or several small ones. It is decoded only when one of them is read."""

    def __init__(self, stored: bytes) -> None:
        self._stored = stored
        self.size = 0
        self.content: bytes | None = None

    def read(self) -> bytes:
        if self.content is None:
            self.content = _expand(self._stored, self.size)
        return self.content


class Container(NamedTuple):
    stream: Stream | None
    start: int = 0
    size: int = 0

    def read(self) -> bytes:
        return self.stream.read()[self.start : self.start + self.size] if self.stream else b""


class FrameWriter:
    """Gathers a frame's directory and the containers that it lists."""

    def __init__(self) -> None:
        self.directory = bytearray()
        self._containers: list[tuple[tuple[int, bytes], bytearray]] = []

    def add(self, content: bytearray, kind: int, name: bytes) -> None:
        """Small containers share a stream with others of their kind, if possible of their name."""
        put(self.directory, len(content))
        if content:
            self._containers.append(((kind, name), content))

    def _group(self) -> list[list[int]]:
        groups: list[list[int]] = []
        shared: list[int] = []
        room, last_kind = 0, -1
        for index in sorted(range(len(self._containers)), key=lambda i: self._containers[i][0]):
            (kind, _), content = self._containers[index]
            if len(content) >= _SMALL:
                groups.append([index])
                continue
            if kind != last_kind or len(content) > room:
                shared, room, last_kind = [], _SHARED, kind
                groups.append(shared)
            shared.append(index)
            room -= len(content)
        return groups

    def dump(self) -> Iterator[bytes]:
        groups, directory, head = self._group(), bytearray(), bytearray()
        numbers, table = (
            {index: number for number, group in enumerate(groups) for index in group},
            bytearray(),
        )
        for index in range(len(numbers)):
            put(table, numbers[index])
        put(directory, len(groups))
        put_bytes(directory, table)
        directory += self.directory
        put(head, len(directory))
        put_bytes(head, _squeeze(directory))
        yield bytes(head)
        for group in groups:
            out = bytearray()
            put_bytes(out, _squeeze(b"".join(self._containers[index][1] for index in sorted(group))))
            yield bytes(out)


class FrameReader:
    def __init__(self, directory: Reader, file: Reader) -> None:
        self.directory = directory
        self.streams: list[Stream] = []
        room = 2 * MAX_FRAME
        for _ in range(directory.number(_MAX_STREAMS)):
            stored = file.string(room)
            room -= len(stored)
            self.streams.append(Stream(stored))
        self._table = Reader(BytesIO(directory.string()))
        self._room = MAX_FRAME

    def container(self) -> Container:
        """The next one that the directory lists. All must be taken before any is read."""
        size = self.directory.number(self._room)
        if not size:
            return Container(None)
        self._room -= size
        stream = self.streams[self._table.number(len(self.streams) - 1)]
        stream.size += size
        return Container(stream, stream.size - size, size)


def header(codec: str) -> bytes:
    return MAGIC + bytes([FRAMED, len(codec)]) + codec.encode()


def read_form(file: BinaryIO) -> int:
    if file.read(len(MAGIC)) != MAGIC:
        raise ArchiveError("not a packed document; make one with 'tncfs xml pack'")
    if (form := Reader(file).take(1)[0]) not in (FRAMED, WHOLE):
        raise ArchiveError(f"packed in format version {form}; this tncfs reads up to {WHOLE}, so upgrade it")
    return form


class Archive:
    """Reads a file of frames from after its form to its end, without seeking."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = Reader(file)
        self.codec = self._file.string(64).decode("latin-1")
        if text_codec(self.codec) is None or self.codec in ("utf-16", "utf-32"):
            raise damaged(f"unknown encoding {self.codec!r}")
        self.crc = b""
        """The document's checksum, known after the last frame."""

    def frames(self) -> Iterator[FrameReader]:
        while size := self._file.number():
            yield FrameReader(Reader(BytesIO(_expand(self._file.string(size + 5), size))), self._file)
        self.crc = self._file.take(4)
        self._file.finish()
