"""A record of the root pointer. It fills one page, and is always written to two in a row."""

import struct
from typing import NamedTuple

from google_crc32c import extend as crc32c

from flashsim.nand import Geometry

from .._varint import pack, unpack
from ..errors import Damage, FormatError

MAGIC = b"tncfs\r\n\x1a"
FORMAT_VERSION = 2
_FEATURES = 0  # the flags that this version understands

# Every format starts with these: magic, size of the record, version, feature flags.
_STABLE = struct.Struct("<8sHHI")
_FIELDS = struct.Struct("<QIIBBBQI4I")
_LENGTH = struct.Struct("<H")
_CRC = struct.Struct("<I")
_NO_BLOCK = 0xFFFFFFFF
OVERHEAD = _STABLE.size + _FIELDS.size + _LENGTH.size + _CRC.size


class Record(NamedTuple):
    geometry: Geometry
    level: int  # the ring's number
    depth: int  # rings in the chain; 0 in the header of a flashed file
    busy: bool  # a ring above may be half written
    generation: int  # of the erase block: the ring's highest is its current one
    flips: int  # erases since the ring moved here
    blocks: tuple[int, ...]  # of the ring; in format 1, of ring 0
    payload: bytes
    skipped: tuple[int, ...] = ()  # physical erase blocks that the flasher passed over
    version: int = FORMAT_VERSION

    def encode(self, index: int) -> bytes:
        """`index` is the page's number in its erase block."""
        blocks, skipped = (*self.blocks, *[_NO_BLOCK] * 4)[:4], encode_skipped(self.skipped)
        fields = _FIELDS.pack(*self.geometry, *self[1:6], *blocks) + self.payload
        size = OVERHEAD + len(self.payload) + len(skipped)
        record = _STABLE.pack(MAGIC, size, FORMAT_VERSION, _FEATURES) + fields
        record += skipped + _LENGTH.pack(len(skipped))
        return (record + _CRC.pack(crc32c(index, record))).ljust(self.geometry.page_size, b"\xff")


def encode_skipped(skipped: tuple[int, ...]) -> bytes:
    return b"".join(pack(block - before - 1) for before, block in zip((-1, *skipped), skipped, strict=False))


def claimed_geometry(data: bytes) -> Geometry | None:
    """The geometry in what looks like a record, before its checksum can be tested."""
    if data.startswith(MAGIC) and len(data) >= _STABLE.size + _FIELDS.size:
        return Geometry(*_FIELDS.unpack_from(data, _STABLE.size)[:3])
    return None


def decode_record(data: bytes, page: int, index: int) -> Record | None:
    """`page` counts from the chip's start, and `index` from the erase block's."""
    if not data.startswith(MAGIC):
        return None
    _, size, version, features = _STABLE.unpack_from(data)
    start, end = _STABLE.size + _FIELDS.size, size - _CRC.size
    if end < _STABLE.size or data[end:size] != _CRC.pack(crc32c(page if version == 1 else index, data[:end])):
        return None
    if version > FORMAT_VERSION:
        raise FormatError(f"the volume has format {version}, newer than {FORMAT_VERSION}; upgrade tncfs")
    if features & ~_FEATURES:
        raise FormatError(f"the volume uses unknown features {features & ~_FEATURES:#x}; upgrade tncfs")
    listed = b""
    if version > 1:
        end -= _LENGTH.size + (length := _LENGTH.unpack_from(data, end - _LENGTH.size)[0])
        listed = data[end : end + length]
    if end < start or not version:
        return None
    fields = _FIELDS.unpack_from(data, _STABLE.size)
    level, depth, busy, generation, flips = fields[3:8]
    if generation >> 63 or flips >> 31:  # counting on from there would overflow
        return None
    try:
        skipped = _decode_skipped(listed)
    except Damage:
        return None
    geometry, blocks = Geometry(*fields[:3]), tuple(block for block in fields[8:] if block != _NO_BLOCK)
    payload = data[start:end]
    return Record(geometry, level, depth, bool(busy), generation, flips, blocks, payload, skipped, version)


def _decode_skipped(data: bytes) -> tuple[int, ...]:
    blocks, at = [-1], 0
    while at < len(data):
        gap, at = unpack(data, 1, at)
        blocks.append(blocks[-1] + 1 + gap)
    return tuple(blocks[1:])
