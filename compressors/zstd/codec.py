"""zstd's payloads and its model, a list of dictionaries."""

import struct
import threading
from collections.abc import Sequence
from functools import cached_property

import zstandard

from ..coder import BLOCK_SIZE, Codec, CodecError
from ..support.packing import pack, unpack
from ._framing import HEADER_BYTES, MODEL_LIMIT, framed, split_dictionaries

QUICK_LEVEL = 3
_BEST_LEVEL = 19
# Within about 1% of that level's own search, in two thirds and in half of the time.
_BINARY_SEARCH = {"strategy": zstandard.STRATEGY_BTULTRA, "search_log": 4, "target_length": 32}
_TEXT_SEARCH = {"strategy": zstandard.STRATEGY_BTOPT, "search_log": 5, "target_length": 48, "min_match": 5}
_TEXT = bytes(range(32, 127)) + b"\t\n\r"

_SIZE = struct.Struct("<I")


def _body(frame: bytes) -> bytes | None:
    last_and_compressed = 0b101
    header = (len(frame) - HEADER_BYTES << 3 | last_and_compressed).to_bytes(3, "little")
    return frame[HEADER_BYTES:] if frame[HEADER_BYTES - 3 : HEADER_BYTES] == header else None


class Packer(threading.local):
    """Makes payloads at one level, with one dictionary or none. Each thread has its own context."""

    def __init__(
        self,
        parameters: zstandard.ZstdCompressionParameters,
        dictionary: zstandard.ZstdCompressionDict | None,
    ) -> None:
        self._compressor = zstandard.ZstdCompressor(compression_params=parameters, dict_data=dictionary)
        self._compress = self._compressor.compress

    def pack(self, block: bytes) -> bytes | None:
        """None if zstd made anything but one compressed block."""
        return _body(self._compress(block))

    def pack_all(self, blocks: Sequence[bytes]) -> list[bytes | None]:
        """In one call where zstandard can, since threads that pass the GIL after each block are slow."""
        if len(blocks) < 8 or not all(blocks) or "multi_compress_to_buffer" not in zstandard.backend_features:
            return list(map(self.pack, blocks))
        frames = self._compressor.multi_compress_to_buffer(list(blocks))
        return [_body(frames[at].tobytes()) for at in range(len(blocks))]

    def size(self, block: bytes) -> int:
        return len(self._compress(block)) - HEADER_BYTES


def make_packer(level: int, content: bytes = b"", **search: int) -> Packer:
    parameters = zstandard.ZstdCompressionParameters.from_level(
        level,
        source_size=BLOCK_SIZE,
        dict_size=len(content),
        write_content_size=False,
        write_dict_id=False,
        **search,
    )
    if not content:
        return Packer(parameters, None)
    dictionary = zstandard.ZstdCompressionDict(content)
    dictionary.precompute_compress(compression_params=parameters)
    return Packer(parameters, dictionary)


class _Unpacker(threading.local):
    def __init__(self, dictionary: zstandard.ZstdCompressionDict | None) -> None:
        self._decompress = zstandard.ZstdDecompressor(dict_data=dictionary).decompress

    def unpack(self, frame: bytes, length: int) -> bytes:
        try:
            block = self._decompress(frame, length)
        except zstandard.ZstdError as error:
            raise CodecError(f"malformed zstd stream: {error}") from error
        if len(block) != length:
            raise CodecError("malformed zstd stream: wrong length")
        return block


class PlainCodec(Codec):
    def __init__(self, level: int) -> None:
        self._packer = make_packer(level)
        self._unpacker = _Unpacker(None)

    def encode(
        self, blocks: Sequence[bytes], offsets: Sequence[int], limits: Sequence[int]
    ) -> list[bytes | None]:
        return self._packer.pack_all(blocks)

    def decode(
        self, payloads: Sequence[bytes], lengths: Sequence[int], offsets: Sequence[int]
    ) -> list[bytes]:
        return [
            self._unpacker.unpack(framed(bytes(p), 0)[1], n) for p, n in zip(payloads, lengths, strict=True)
        ]


class _Dictionary:
    """The search tables for encoding are built on first use: a reader never needs them."""

    def __init__(self, content: bytes) -> None:
        self._content = content
        try:
            self.unpacker = _Unpacker(zstandard.ZstdCompressionDict(content))
        except zstandard.ZstdError as error:
            raise CodecError(f"malformed zstd dictionary: {error}") from error

    @cached_property
    def quick(self) -> Packer:
        return make_packer(QUICK_LEVEL, self._content)

    @cached_property
    def best(self) -> Packer:
        is_text = len(self._content.translate(None, _TEXT)) < len(self._content) / 50
        return make_packer(_BEST_LEVEL, self._content, **(_TEXT_SEARCH if is_text else _BINARY_SEARCH))


class DictionaryCodec(Codec):
    """A quick pass picks the dictionary. Only blocks that it helps get the 30 times slower search."""

    def __init__(self, contents: Sequence[bytes]) -> None:
        self._dictionaries = [_Dictionary(content) for content in contents]
        self._plain = make_packer(QUICK_LEVEL)
        self._prefix_size = int(len(contents) > 1)

    def encode(
        self, blocks: Sequence[bytes], offsets: Sequence[int], limits: Sequence[int]
    ) -> list[bytes | None]:
        try:
            return [self._encode(block) for block in blocks]
        except zstandard.ZstdError as error:
            raise CodecError(f"malformed zstd dictionary: {error}") from error

    def _encode(self, block: bytes) -> bytes | None:
        size, number = min((entry.quick.size(block), n) for n, entry in enumerate(self._dictionaries))
        if size >= self._plain.size(block):
            return None
        body = self._dictionaries[number].best.pack(block)
        return body and bytes([number] * self._prefix_size) + body

    def decode(
        self, payloads: Sequence[bytes], lengths: Sequence[int], offsets: Sequence[int]
    ) -> list[bytes]:
        blocks = []
        for payload, length in zip(payloads, lengths, strict=True):
            number, frame = framed(bytes(payload), len(self._dictionaries))
            blocks.append(self._dictionaries[number].unpacker.unpack(frame, length))
        return blocks


def dump_dictionaries(contents: Sequence[bytes]) -> bytes:
    return pack(b"".join(_SIZE.pack(len(content)) + content for content in contents))


def load_dictionaries(model: bytes) -> list[bytes]:
    return split_dictionaries(unpack(model, MODEL_LIMIT))
