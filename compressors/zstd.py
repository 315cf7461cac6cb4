"""The zstd coder, plain or with a trained dictionary.

A payload is the body of one compressed zstd block. The frame and block headers follow from its
length, so they are dropped and rebuilt.
"""

import threading
from collections.abc import Sequence

import zstandard

from .coder import Codec, CodecError, Coder

_WINDOW_LOG = 16  # Below 17, zstd never splits a block.
_FRAME_HEADER = zstandard.FRAME_HEADER + bytes([0, (_WINDOW_LOG - 10) << 3])
_HEADERS_SIZE = len(_FRAME_HEADER) + 3


def _headers(body_size: int) -> bytes:
    last_and_compressed = 0b101
    return _FRAME_HEADER + (body_size << 3 | last_and_compressed).to_bytes(3, "little")


class ZstdCodec(Codec):
    def __init__(self, level: int) -> None:
        self._parameters = zstandard.ZstdCompressionParameters(
            compression_level=level, write_content_size=False, write_dict_id=False
        )
        self._contexts = threading.local()

    def encode(
        self, blocks: Sequence[bytes], offsets: Sequence[int], limits: Sequence[int]
    ) -> list[bytes | None]:
        compressor = zstandard.ZstdCompressor(compression_params=self._parameters)
        frames = [compressor.compress(block) for block in blocks]
        return [
            frame[_HEADERS_SIZE:] if frame[6:9] == _headers(len(frame) - _HEADERS_SIZE)[6:] else None
            for frame in frames
        ]

    def decode(
        self, payloads: Sequence[bytes], lengths: Sequence[int], offsets: Sequence[int]
    ) -> list[bytes]:
        if not hasattr(self._contexts, "decompressor"):
            self._contexts.decompressor = zstandard.ZstdDecompressor()
        try:
            return [
                self._contexts.decompressor.decompress(_headers(len(payload)) + payload, length)
                for payload, length in zip(payloads, lengths, strict=True)
            ]
        except zstandard.ZstdError as error:
            raise CodecError(f"malformed zstd stream: {error}") from error


class ZstdCoder(Coder):
    id = 2
    name = "zstd"
    decode_cost = 5
    needs_model = False
    train_order = 80

    def load(self, model: bytes) -> Codec:
        return ZstdCodec(3)

    def load_fast(self, model: bytes) -> Codec:
        return ZstdCodec(1)
