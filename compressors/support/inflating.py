"""Drives the decoders of zlib, bz2 and lzma in bounded memory."""

from collections.abc import Iterator
from typing import Protocol


class Decoder(Protocol):
    @property
    def eof(self) -> bool: ...

    @property
    def unused_data(self) -> bytes: ...

    def decompress(self, data: bytes, max_length: int, /) -> bytes: ...


def inflate(decoder: Decoder, data: bytes, step: int) -> Iterator[bytes]:
    """All that `data` adds to the output, in pieces of up to `step` bytes."""
    while True:
        if piece := decoder.decompress(data, step):
            yield piece
        data = getattr(decoder, "unconsumed_tail", b"")  # zlib hands back what the others keep
        if decoder.eof or (len(piece) < step and not data):
            return
