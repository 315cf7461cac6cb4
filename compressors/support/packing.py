"""The general coder that models are stored under: LZMA2, with a bounded output. And a way to read them."""

import lzma
import struct

from ..coder import CodecError

_SIZE = struct.Struct("<I")


def _window(size: int) -> dict[str, int]:
    return {"id": lzma.FILTER_LZMA2, "dict_size": max(size, 4096)}


def pack(content: bytes) -> bytes:
    settings = _window(len(content)) | {"preset": 6, "pb": 0}
    return _SIZE.pack(len(content)) + lzma.compress(content, lzma.FORMAT_RAW, filters=[settings])


def unpack(packed: bytes, limit: int) -> bytes:
    """Undo `pack` on untrusted bytes whose content may be `limit` bytes long."""
    if len(packed) < _SIZE.size or (size := _SIZE.unpack_from(packed)[0]) > limit:
        raise CodecError("malformed model: impossible size")
    stream = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=[_window(size)])
    try:
        content = stream.decompress(packed[_SIZE.size :], size + 1)
    except lzma.LZMAError as error:
        raise CodecError(f"malformed model: {error}") from error
    if len(content) != size or not stream.eof or stream.unused_data:
        raise CodecError("malformed model: wrong size")
    return content


class Cursor:
    """Takes untrusted bytes piece by piece, and raises `too_short` past their end."""

    def __init__(self, data: bytes, too_short: Exception) -> None:
        self._data, self._too_short = data, too_short
        self.at = 0

    @property
    def left(self) -> int:
        return len(self._data) - self.at

    def take(self, size: int) -> bytes:
        if size > self.left:
            raise self._too_short
        self.at += size
        return self._data[self.at - size : self.at]
