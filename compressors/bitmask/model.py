"""A bitmask model and its stored form."""

import struct
from itertools import accumulate
from typing import NamedTuple

from ..support.packing import pack, unpack
from ._kernel import MAX_ENTRIES, TAGS

_VERSION = 1
_HEADER = struct.Struct("<BHH")  # version, tags, entries
_TAG = struct.Struct("<HB")  # tag, length of its code
_WORD = 0xFFFFFFFF


class BitmaskModel(NamedTuple):
    entries: list[int]
    """The small dictionary, then the large one."""
    lengths: bytes
    """For each tag the length of its prefix code, or 0 if it is unused."""

    def dump(self) -> bytes:
        tags = [_TAG.pack(tag, length) for tag, length in enumerate(self.lengths) if length]
        # Differences, split by byte: they pack far better than the words.
        steps = [
            (word - before) & _WORD for before, word in zip([0, *self.entries], self.entries, strict=False)
        ]
        words = struct.pack(f"<{len(steps)}I", *steps)
        planes = [words[plane::4] for plane in range(4)]
        return pack(b"".join([_HEADER.pack(_VERSION, len(tags), len(steps)), *tags, *planes]))

    @classmethod
    def parse(cls, packed: bytes) -> "BitmaskModel":
        """Raises ValueError or CodecError. The kernels check that the lengths make a prefix code."""
        data = unpack(packed, _HEADER.size + TAGS * _TAG.size + 4 * MAX_ENTRIES)
        if len(data) < _HEADER.size:
            raise ValueError("it is truncated")
        version, tags, count = _HEADER.unpack_from(data)
        if version != _VERSION:
            raise ValueError(f"it has version {version}, and this tncfs reads {_VERSION}")
        start = _HEADER.size + tags * _TAG.size
        if count > MAX_ENTRIES or len(data) != start + 4 * count:
            raise ValueError("its counts do not match its size")
        lengths, previous = bytearray(TAGS), -1
        for tag, length in _TAG.iter_unpack(data[_HEADER.size : start]):
            if not (previous < tag < TAGS and length):
                raise ValueError(f"tag {tag} is out of place")
            lengths[tag], previous = length, tag
        words = bytearray(4 * count)
        for plane in range(4):
            words[plane::4] = data[start + plane * count : start + (plane + 1) * count]
        entries = [total & _WORD for total in accumulate(struct.unpack(f"<{count}I", words))]
        return cls(entries, bytes(lengths))
