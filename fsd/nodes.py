"""The frame around every node on flash: kind, size, body, checksum.

The checksum is seeded with the node's address. So a node is valid only where it was written, and a
scan cannot be fooled by a tncfs image that is stored as a file.

A location is a node's address and size in one number: `address << 16 | size`.
"""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

from google_crc32c import extend as crc32c

KINDS = range(0xA1, 0xAA)
LEAF, DELETE, END, LINK, INDEX, TABLE, COMMIT, PART, TAG = KINDS
LEAVES = (LEAF, PART)

FRAME = 7
MAX_NODE = 4230  # but for an index node of the highest fanout in its worst case
_LARGEST = 4700

_HEAD = struct.Struct("<BH")
_CRC = struct.Struct("<I")
_KIND = re.compile(rb"[\xa1-\xa9]")


class Found(NamedTuple):
    location: int
    kind: int
    body: bytes

    @property
    def address(self) -> int:
        return self.location >> 16

    @property
    def end(self) -> int:
        return (self.location >> 16) + (self.location & 0xFFFF)


def seal(kind: int, body: bytes, address: int) -> bytes:
    node = _HEAD.pack(kind, len(body) + FRAME) + body
    return node + _CRC.pack(crc32c(address & 0xFFFFFFFF, node))


def is_sealed(node: bytes, address: int) -> bool:
    return len(node) >= FRAME and node[-4:] == _CRC.pack(crc32c(address & 0xFFFFFFFF, node[:-4]))


def claimed_size(data: bytes) -> int:
    """The size of the node that `data` starts with, unchecked; 0 if no node can start so."""
    kind, size = _HEAD.unpack_from(data)
    return size if kind in KINDS and FRAME <= size <= _LARGEST else 0


def scan(data: bytes, address: int) -> Iterator[Found]:
    """Every valid node in `data`, which was read at `address`. Padding and damage are stepped over."""
    at = 0
    while match := _KIND.search(data, at, len(data) - FRAME + 1):
        at = match.start()
        kind, size = _HEAD.unpack_from(data, at)
        if size <= min(_LARGEST, len(data) - at) and is_sealed(data[at : at + size], address + at):
            yield Found((address + at) << 16 | size, kind, data[at + 3 : at + size - 4])
            at += size
        else:
            at += 1
