"""UBI's three records. Each is big-endian and ends with a checksum."""

import struct
import zlib
from typing import Any, NamedTuple

ERASE_MAGIC = b"UBI#"
HEADER_SIZE = 64
RECORD_SIZE = 172
MAX_VOLUMES = 128
TABLE_VOLUME = 0x7FFFFFFF - 4096  # this id and those above it are UBI's own
DYNAMIC, STATIC = 1, 2
PRESERVE, REJECT = 4, 5  # what a UBI that does not know an internal volume must do
AUTORESIZE = 1

_BLOCK_MAGIC = b"UBI!"
_ERASE = struct.Struct(">4sB3xQIII32x")
_BLOCK = struct.Struct(">4sBBBBII4xIIII4xQ12x")
_RECORD = struct.Struct(">IIIBBH128sB23x")


def checksum(data: bytes | memoryview) -> int:
    """UBIFS uses the same."""
    return zlib.crc32(data) ^ 0xFFFFFFFF


def _seal(body: bytes) -> bytes:
    return body + checksum(body).to_bytes(4, "big")


def _fields(layout: struct.Struct, data: bytes, magic: bytes = b"") -> tuple[Any, ...] | None:
    if data.startswith(magic) and data.startswith(_seal(data[: layout.size])) and len(data) > layout.size:
        return layout.unpack_from(data)
    return None


class EraseHeader(NamedTuple):
    """Starts every erase block."""

    version: int
    erase_count: int
    vid_offset: int
    data_offset: int
    image_sequence: int

    @classmethod
    def parse(cls, data: bytes) -> "EraseHeader | None":
        fields = _fields(_ERASE, data, ERASE_MAGIC)
        return cls(*fields[1:]) if fields else None

    def pack(self) -> bytes:
        return _seal(_ERASE.pack(ERASE_MAGIC, *self))

    def matches(self, other: "EraseHeader") -> bool:
        """Whether both are of one image."""
        return self[2:] == other[2:]


class BlockHeader(NamedTuple):
    """The volume identifier (VID) header: which logical block an erase block holds."""

    version: int
    type: int
    is_copy: int
    compatibility: int
    volume: int
    number: int
    data_size: int = 0
    used_blocks: int = 0
    data_pad: int = 0
    data_checksum: int = 0
    sequence: int = 0

    @classmethod
    def parse(cls, data: bytes) -> "BlockHeader | None":
        fields = _fields(_BLOCK, data, _BLOCK_MAGIC)
        return cls(*fields[1:]) if fields else None

    def pack(self) -> bytes:
        return _seal(_BLOCK.pack(_BLOCK_MAGIC, *self))


class Record(NamedTuple):
    """A row of the volume table. One that reserves no blocks is unused."""

    reserved: int = 0
    alignment: int = 0
    data_pad: int = 0
    type: int = 0
    updating: int = 0
    name: bytes = b""
    flags: int = 0

    @classmethod
    def parse(cls, data: bytes) -> "Record | None":
        if fields := _fields(_RECORD, data):
            reserved, alignment, data_pad, kind, updating, length, name, flags = fields
            return cls(reserved, alignment, data_pad, kind, updating, name[: min(length, 127)], flags)
        return None

    def pack(self) -> bytes:
        return _seal(_RECORD.pack(*self[:5], len(self.name), self.name, self.flags))
