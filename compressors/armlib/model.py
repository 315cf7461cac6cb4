"""An ARMlib model as stored: a header, an entry for each tree, the trees, a dictionary (load.h reads it)."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from ..coder import Block, Codec, CodecError
from ..support.parallel import idle_cores
from ._coding import Forest

_HEADER = struct.Struct("<BB")  # version, layout
_ENTRY = struct.Struct("<II")  # size, nodes (leaves included)
_DICTIONARY = struct.Struct("<HI")  # pieces, units
_PIECE = struct.Struct("<IHH")  # offset, length, size of its stream


class Tree(NamedTuple):
    data: bytes
    nodes: int


class Dictionary(NamedTuple):
    pieces: Sequence[Block] = ()
    units: int = 0


def dump_model(layout: int, trees: Sequence[Tree], dictionary: Dictionary | None = None) -> bytes:
    entries = [_ENTRY.pack(len(tree.data), tree.nodes) for tree in trees]
    version = 1 if dictionary is None else 2
    head = b"".join([_HEADER.pack(version, layout), *entries, *(tree.data for tree in trees)])
    if dictionary is None:
        return head
    pieces, units = dictionary
    forest = load_forest(head + _DICTIONARY.pack(0, 0))
    streams = forest.store_pieces([piece.data for piece in pieces], [piece.offset for piece in pieces], units)
    parts = [head, _DICTIONARY.pack(len(pieces), units)]
    for piece, stream in zip(pieces, streams, strict=True):
        parts += [_PIECE.pack(piece.offset % 2**32, len(piece.data), len(stream)), stream]
    return b"".join(parts)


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
