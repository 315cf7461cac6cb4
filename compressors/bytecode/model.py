"""The stored model: patterns, the blocks that prime the entropy stage, and its weights."""

import struct
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

from ..support.packing import Cursor, pack, unpack
from ._kernel import DICTIONARY_LIMIT, WEIGHT_BYTES

Pattern = tuple[int | None, ...]
"""Bytes of code, with None for a wildcard. The first and the last are never wildcards."""

MAX_BLOCKS = 4096

_VERSION = 1
_HEADER = struct.Struct("<BBH")  # version, patterns, blocks
_PATTERN = struct.Struct("<BH")  # length, a bit for each wildcard


class BytecodeModel(NamedTuple):
    patterns: Sequence[Pattern]
    dictionary: Sequence[bytes]
    weights: bytes

    def dump(self) -> bytes:
        parts = [_HEADER.pack(_VERSION, len(self.patterns), len(self.dictionary))]
        for pattern in self.patterns:
            wildcards = sum(1 << i for i, byte in enumerate(pattern) if byte is None)
            parts += [_PATTERN.pack(len(pattern), wildcards), bytes(b for b in pattern if b is not None)]
        lengths = struct.pack(f"<{len(self.dictionary)}H", *map(len, self.dictionary))
        return pack(b"".join([*parts, self.weights, lengths, *self.dictionary]))

    @classmethod
    def parse(cls, stored: bytes) -> "BytecodeModel":
        """Raises CodecError or ValueError. The kernel checks the patterns and the blocks' lengths."""
        content = unpack(stored, DICTIONARY_LIMIT + (1 << 16))
        cursor = Cursor(content, ValueError("it is cut short"))
        take = cursor.take
        version, pattern_count, block_count = _HEADER.unpack(take(_HEADER.size))
        if version != _VERSION:
            raise ValueError(f"unknown version {version}")
        if block_count > MAX_BLOCKS:
            raise ValueError("too many blocks")
        patterns = []
        for _ in range(pattern_count):
            length, wildcards = _PATTERN.unpack(take(_PATTERN.size))
            patterns.append(tuple(None if wildcards >> i & 1 else take(1)[0] for i in range(length)))
        weights = take(WEIGHT_BYTES)
        lengths = struct.unpack(f"<{block_count}H", take(2 * block_count))
        bounds = list(accumulate(lengths, initial=cursor.at))
        if bounds[-1] != len(content):
            raise ValueError("the dictionary has the wrong size")
        return cls(patterns, [content[start:end] for start, end in pairwise(bounds)], weights)
