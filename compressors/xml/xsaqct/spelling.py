"""Gives back a document's exact bytes from its UTF-8 text.

Some encodings spell a character in several ways. So each chunk is encoded again while packing, and where
that differs from the file, the file's bytes are kept too, deflated with the wrong ones as a dictionary.
"""

import codecs
import zlib
from collections import deque
from collections.abc import Iterator
from io import BytesIO

from .archive import Reader, damaged, put, put_bytes

_MAX_CHUNK = 1 << 20


class Recorder:
    def __init__(self, codec: str) -> None:
        self._encoder = None if codec == "utf-8" else codecs.getincrementalencoder(codec)("replace")
        self.notes = bytearray()

    def add(self, raw: bytes, text: bytes) -> None:
        if self._encoder and (raw or text):
            guess, repair = self._encoder.encode(text.decode()), b""
            if guess != raw:
                deflater = zlib.compressobj(9, wbits=-15, zdict=guess)
                repair = deflater.compress(raw) + deflater.flush()
            put(self.notes, len(text))
            put_bytes(self.notes, repair)


class Speller:
    def __init__(self, codec: str) -> None:
        self._encoder = None if codec == "utf-8" else codecs.getincrementalencoder(codec)("replace")
        self._chunks: deque[tuple[int, bytes]] = deque()
        self._text = bytearray()

    def expect(self, notes: bytes) -> None:
        file = BytesIO(notes)
        reader = Reader(file)
        while file.tell() < len(notes):
            self._chunks.append((reader.number(_MAX_CHUNK), reader.string(_MAX_CHUNK)))
            if len(self._chunks) > 1 << 16:
                raise damaged("too many chunks")

    def spell(self, text: bytes) -> Iterator[bytes]:
        if not self._encoder:
            yield text
            return
        self._text += text
        while self._chunks and self._chunks[0][0] <= len(self._text):
            size, repair = self._chunks.popleft()
            try:
                raw = self._encoder.encode(self._text[:size].decode())
                yield zlib.decompressobj(-15, zdict=raw).decompress(repair, _MAX_CHUNK) if repair else raw
            except (UnicodeError, zlib.error) as error:
                raise damaged(str(error)) from None
            del self._text[:size]
        if len(self._text) > _MAX_CHUNK:
            raise damaged("text belongs to no chunk")
