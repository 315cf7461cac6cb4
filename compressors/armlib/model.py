"""An ARMlib model as stored: a header, the size of each tree, then the trees (see treecode.h)."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from ..coder import Codec, CodecError
from ._coding import TREE_COUNTS, Forest

_VERSION = 1
_HEADER = struct.Struct("<BBI")  # version, layout, nodes (leaves included)


class Tree(NamedTuple):
    data: bytes
    nodes: int


def dump_model(layout: int, trees: Sequence[Tree]) -> bytes:
    header = _HEADER.pack(_VERSION, layout, sum(t.nodes for t in trees))
    sizes = struct.pack(f"<{len(trees)}I", *(len(tree.data) for tree in trees))
    return header + sizes + b"".join(tree.data for tree in trees)


def load_forest(model: bytes, portable: bool = False) -> Forest:
    """With `portable`, the forest avoids the processor's optional instructions."""
    try:
        version, layout, nodes = _HEADER.unpack_from(model)
        if version != _VERSION or layout >= len(TREE_COUNTS):
            raise ValueError(f"unknown version {version} or layout {layout}")
        sizes = struct.Struct(f"<{TREE_COUNTS[layout]}I")
        trees, at = [], _HEADER.size + sizes.size
        for size in sizes.unpack_from(model, _HEADER.size):
            trees.append(bytes(model[at : at + size]))
            at += size
        if at != len(model):
            raise ValueError("wrong size")
        return Forest(layout, nodes, trees, portable)
    except struct.error as error:
        raise CodecError("malformed armlib model: truncated") from error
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
