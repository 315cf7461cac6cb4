"""An ARMlib model as stored: a header, an entry for each tree, then the trees (load.h reads it)."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from ..coder import Codec, CodecError
from ..support.parallel import idle_cores
from ._coding import Forest

_VERSION = 1
_HEADER = struct.Struct("<BB")  # version, layout
_ENTRY = struct.Struct("<II")  # size, nodes (leaves included)


class Tree(NamedTuple):
    data: bytes
    nodes: int


def dump_model(layout: int, trees: Sequence[Tree]) -> bytes:
    entries = [_ENTRY.pack(len(tree.data), tree.nodes) for tree in trees]
    return b"".join([_HEADER.pack(_VERSION, layout), *entries, *(tree.data for tree in trees)])


def load_forest(model: bytes, portable: bool = False) -> Forest:
    """With `portable`, the forest avoids the processor's optional instructions."""
    try:
        return Forest(bytes(model), idle_cores.share, portable)
    except ValueError as error:
        raise CodecError(f"malformed armlib model: {error}") from error


class ArmlibCodec(Codec):
    def __init__(self, model: bytes) -> None:
        self._forest = load_forest(model)

    def encode(
        self, blocks: Sequence[bytes], offsets: Sequence[int], limits: Sequence[int]
    ) -> list[bytes | None]:
        return self._forest.encode(blocks, offsets, limits)

    def decode(
        self, payloads: Sequence[bytes], lengths: Sequence[int], offsets: Sequence[int]
    ) -> list[bytes]:
        try:
            return self._forest.decode(payloads, lengths, offsets)
        except ValueError as error:
            raise CodecError(f"malformed armlib stream: {error}") from error
