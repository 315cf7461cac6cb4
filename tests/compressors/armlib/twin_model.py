"""The range decoder and the model reader in plain Python, as docs/formats/armlib.md describes them."""

import struct
from collections import defaultdict
from typing import NamedTuple

TREES = [8, 24, 24, 8, 16, 2, 16, 2, 8, 8, 8, 64, 64]


class RangeDecoder:
    def __init__(self, stream):
        self._words = (
            int.from_bytes(stream[at : at + 4].ljust(4, b"\0"), "big") for at in range(0, 1 << 30, 4)
        )
        self._code, self._range = next(self._words) << 32 | next(self._words), 2**64 - 1

    def point(self):
        return self._code // (self._range >> 15)

    def take(self, start, width):
        step = self._range >> 15
        self._code, self._range = self._code - step * start, step * width
        if self._range < 2**32:
            self._code, self._range = (self._code << 32 | next(self._words)) % 2**64, self._range << 32


class Question(NamedTuple):
    predictor: int
    groups: list
    children: list


class Leaf(NamedTuple):
    boosted: list
    widths: list
    """Of the 16 tokens, then of the boosts."""


class TreeReader:
    def __init__(self, stream):
        self._decoder = RangeDecoder(stream)
        self._states = defaultdict(lambda: (0, 0))
        self._last_levels, self._last_boosts = [0] * 19, 0

    def _fixed(self, one):
        bit = self._decoder.point() < one
        self._decoder.take(*((0, one) if bit else (one, 32768 - one)))
        return int(bit)

    def _bit(self, *context):
        chance, seen = self._states[context]
        bit = self._fixed(16384 + chance)
        chance += ((16256 if bit else -16256) - chance) >> (seen + 1).bit_length()
        self._states[context] = chance, min(seen + 1, 63)
        return bit

    def _number(self, bits, *context):
        path = 1
        for _ in range(bits):
            path = 2 * path + self._bit(*context, path)
        return path - (1 << bits)

    def _level(self, *context):
        length = 1
        while length < 12 and self._bit("magnitude", *context, length):
            length += 1
        level = 1
        for _ in range(length - 1):
            level = 2 * level + (self._bit("second", length) if level == 1 else self._fixed(16384))
        return level

    def _leaf(self):
        boosted, levels, recent = [], [], 0
        while len(boosted) < 3 and self._bit("more", len(boosted), self._last_boosts):
            boosted.append(self._number(5, "boosted", len(boosted)))
        for i in range(16 + len(boosted)):
            before, level = min(self._last_levels[i].bit_length(), 5), 0
            crowd = i and -(-3 * sum(map(bool, levels)) // i)
            if i >= 16 or self._bit("used", i, min(before, 2), crowd):
                level = self._level(i >= 16, before, recent)
                recent = min(level.bit_length(), 5)
            levels.append(level)
        self._last_levels, self._last_boosts = [*levels, 0, 0, 0], len(boosted)
        weights = [16 * level * level or 1 for level in levels]
        scale = (32748 << 32) // sum(weights)
        widths = [1 + (weight * scale >> 32) for weight in weights]
        widths[levels.index(max(levels))] += 32767 - sum(widths)
        return Leaf(boosted, widths)

    def node(self, depth=0):
        if not self._bit("inner", min(depth, 15)):
            return self._leaf()
        predictor, groups = self._number(5, "predictor"), [0]
        for value in range(1, 16):
            group, count = groups[-1], max(groups) + 1
            if self._bit("regroup", predictor, value, group != 0):
                if count == 1 or self._bit("fresh", count, value):
                    group = count
                else:
                    group = (
                        1 - group if count == 2 else self._number((count - 1).bit_length(), "group", group)
                    )
            groups.append(group)
        return Question(predictor, groups, [self.node(depth + 1) for _ in range(max(groups) + 1)])


def _split(model):
    """The trees' streams, and what follows them."""
    streams, at = [], 2 + 8 * (TREES[model[1]] + model[0] - 1)
    for size, _ in struct.iter_unpack("<II", model[2:at]):
        streams.append(model[at : at + size])
        at += size
    return streams, model[at:]


def read_model(model):
    """The layout and the trees."""
    return model[1], [TreeReader(stream).node() for stream in _split(model)[0]]


def read_pieces(model):
    """Each piece's offset, length and stream; and the units of them all."""
    tail, pieces, at = _split(model)[1], [], 6
    count, units = struct.unpack_from("<HI", tail)
    for _ in range(count):
        offset, length, size = struct.unpack_from("<IHH", tail, at)
        at += 8 + size
        pieces.append((offset, length, tail[at - size : at]))
    return pieces, units
