"""The zlib coder: one raw deflate stream a block. libdeflate writes it in a third of zlib's time."""

import zlib
from collections.abc import Sequence

from ..coder import Codec, CodecError, Coder


class ZlibCodec(Codec):
    def __init__(self, level: int) -> None:
        self._level = level

    def encode(
        self, blocks: Sequence[bytes], offsets: Sequence[int], limits: Sequence[int]
    ) -> list[bytes | None]:
        from ._kernel import compress  # a reader does not need it

        return compress(blocks, limits, self._level)

    def decode(
        self, payloads: Sequence[bytes], lengths: Sequence[int], offsets: Sequence[int]
    ) -> list[bytes]:
        try:
            return [
                zlib.decompressobj(-13).decompress(p, n + 1) for p, n in zip(payloads, lengths, strict=True)
            ]
        except zlib.error as error:
            raise CodecError(f"malformed zlib stream: {error}") from error


class ZlibCoder(Coder):
    id = 1
    name = "zlib"
    decode_cost = 15
    needs_model = False

    def load(self, model: bytes) -> Codec:
        return ZlibCodec(7)  # as small as zlib's level 9

    def load_fast(self, model: bytes) -> Codec:
        return ZlibCodec(1)
