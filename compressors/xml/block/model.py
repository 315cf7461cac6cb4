"""What an image stores for the XML coder."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from ...coder import BLOCK_SIZE, CodecError
from ...support.packing import Cursor, pack, unpack
from ._kernel import MAX_DICTIONARY, MAX_PHRASES, MAX_RULES, WEIGHT_BYTES

_VERSION = 1
_HEADER = struct.Struct("<BHHH")
MAX_BLOCKS = 8192
_MAX_SIZE = 2 * MAX_DICTIONARY
MAX_STRING = 255

CONSTANT, SIBLING, PARENT, PREVIOUS = range(4)


class BlockRule(NamedTuple):
    """An attribute equals `argument`, or the attribute of that name in the element that `source` tells."""

    element: bytes
    attribute: bytes
    source: int
    argument: bytes


class XmlModel(NamedTuple):
    phrases: Sequence[bytes]
    """Pieces of markup that are coded as one symbol, the commonest first."""
    rules: Sequence[BlockRule]
    dictionary: Sequence[bytes]
    weights: bytes | None

    def dump(self) -> bytes:
        strings = [*self.phrases]
        for rule in self.rules:
            strings += rule.element, rule.attribute, rule.argument
        parts = [
            _HEADER.pack(_VERSION, len(self.phrases), len(self.rules), len(self.dictionary)),
            self.weights or bytes(WEIGHT_BYTES),
            bytes(rule.source for rule in self.rules),
            bytes(map(len, strings)),
            struct.pack(f"<{len(self.dictionary)}H", *map(len, self.dictionary)),
        ]
        return pack(b"".join([*parts, *strings, *self.dictionary]))

    @classmethod
    def parse(cls, packed: bytes) -> "XmlModel":
        cursor = Cursor(unpack(packed, _MAX_SIZE), CodecError("malformed xml model: it ends early"))
        take = cursor.take
        version, phrases, rules, blocks = _HEADER.unpack(take(_HEADER.size))
        if version != _VERSION:
            raise CodecError(f"the xml model has version {version}; this tncfs reads {_VERSION}")
        if phrases > MAX_PHRASES or rules > MAX_RULES or blocks > MAX_BLOCKS:
            raise CodecError("malformed xml model: too many phrases, rules or blocks")
        weights, sources, lengths = take(WEIGHT_BYTES), take(rules), take(phrases + 3 * rules)
        sizes = struct.unpack(f"<{blocks}H", take(2 * blocks))
        strings, dictionary = list(map(take, lengths)), list(map(take, sizes))
        if cursor.left or sum(sizes) > MAX_DICTIONARY or max(sizes, default=0) > BLOCK_SIZE:
            raise CodecError("malformed xml model: wrong size")
        if 0 in lengths[:phrases] or max(sources, default=0) > PREVIOUS:
            raise CodecError("malformed xml model: an empty phrase or an unknown kind of rule")
        rest = strings[phrases:]
        return cls(
            strings[:phrases],
            list(map(BlockRule, rest[::3], rest[1::3], sources, rest[2::3])),
            dictionary,
            weights,
        )
