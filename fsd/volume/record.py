"""A record of the root pointer. It fills one page, and is always written to two in a row."""

import struct
from typing import NamedTuple

from google_crc32c import extend as crc32c

from flashsim.nand import Geometry

from ..errors import FormatError

MAGIC = b"tncfs\r\n\x1a"
FORMAT_VERSION = 1
_FEATURES = 0  # the flags that this version understands

# Every format starts with these: magic, size of the record, version, feature flags.
_STABLE = struct.Struct("<8sHHI")
_FIELDS = struct.Struct("<QIIBBBQI4I")
_CRC = struct.Struct("<I")
_NO_BLOCK = 0xFFFFFFFF


class Record(NamedTuple):
    geometry: Geometry
    level: int  # 0 is the anchor
    depth: int  # levels in the chain
    busy: bool  # a level above may be half written
    generation: int  # of the erase block: the ring's highest is its current one
    flips: int  # erases since the ring moved here
    anchor: tuple[int, ...]
    payload: bytes

    def encode(self, page: int) -> bytes:
        anchor = (*self.anchor, *[_NO_BLOCK] * 4)[:4]
        fields = _FIELDS.pack(*self.geometry, *self[1:6], *anchor) + self.payload
        size = _STABLE.size + len(fields) + _CRC.size
        record = _STABLE.pack(MAGIC, size, FORMAT_VERSION, _FEATURES) + fields
        return (record + _CRC.pack(crc32c(page, record))).ljust(self.geometry.page_size, b"\xff")


def claimed_geometry(data: bytes) -> Geometry | None:
    """The geometry in what looks like a record, before its checksum can be tested."""
    if data.startswith(MAGIC) and len(data) >= _STABLE.size + _FIELDS.size:
        return Geometry(*_FIELDS.unpack_from(data, _STABLE.size)[:3])
    return None


def decode_record(data: bytes, page: int) -> Record | None:
    magic, size, version, features = _STABLE.unpack_from(data)
    end = size - _CRC.size
    if magic != MAGIC or end < _STABLE.size or data[end:size] != _CRC.pack(crc32c(page, data[:end])):
        return None
    if version > FORMAT_VERSION:
        raise FormatError(f"the volume has format {version}, newer than {FORMAT_VERSION}; upgrade tncfs")
    if features & ~_FEATURES:
        raise FormatError(f"the volume uses unknown features {features & ~_FEATURES:#x}; upgrade tncfs")
    if end < _STABLE.size + _FIELDS.size:
        return None
    fields = _FIELDS.unpack_from(data, _STABLE.size)
    level, depth, busy, generation, flips = fields[3:8]
    if generation >> 63 or flips >> 31:  # counting on from there would overflow
        return None
    anchor = tuple(block for block in fields[8:] if block != _NO_BLOCK)
    payload = data[_STABLE.size + _FIELDS.size : end]
    return Record(Geometry(*fields[:3]), level, depth, bool(busy), generation, flips, anchor, payload)
