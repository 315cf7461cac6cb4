"""Writes a UBI image like a given one, with new contents for one volume."""

from collections.abc import Iterator
from typing import BinaryIO

from ..dump import Medium, is_erased
from .device import Block, Device, Volume
from .records import DYNAMIC, PRESERVE, REJECT, STATIC, TABLE_VOLUME, BlockHeader, checksum


def write_ubi(out: BinaryIO, device: Device, changed: Volume, content: Medium, reserved: int) -> None:
    """Only mapped blocks are written, as ubinize does. A fastmap would be stale, and is left out."""
    mean = sum(device.erase_counts) // max(1, len(device.erase_counts))
    start = device.header._replace(erase_count=min(mean, 0x7FFFFFFF)).pack()
    start = start.ljust(device.header.vid_offset, b"\xff")
    for header, data in _blocks(device, changed, content, reserved):
        head = (start + header.pack()).ljust(device.header.data_offset, b"\xff")
        out.write((head + data).ljust(device.erase_size, b"\xff"))


def _blocks(
    device: Device, changed: Volume, content: Medium, reserved: int
) -> Iterator[tuple[BlockHeader, bytes]]:
    records = list(device.table)
    records[changed.id] = changed.record._replace(reserved=reserved, updating=0)
    table = b"".join(record.pack() for record in records)
    for number in range(2):
        yield BlockHeader(1, DYNAMIC, 0, REJECT, TABLE_VOLUME, number), table
    for volume in device.volumes:
        if volume is changed:
            yield from _new_blocks(volume, content)
        else:
            yield from (_copied(device, block) for block in volume.blocks.values())
    yield from (_copied(device, block) for block in device.internal if block.header.compatibility == PRESERVE)


def _copied(device: Device, block: Block) -> tuple[BlockHeader, bytes]:
    """A static block keeps its checksum, so that damage is not passed off as data."""
    header = block.header._replace(is_copy=0, sequence=0)
    if header.type != STATIC:
        header = header._replace(data_size=0, data_checksum=0)
    return header, device.dump.read(block.start, device.block_size)


def _new_blocks(volume: Volume, content: Medium) -> Iterator[tuple[BlockHeader, bytes]]:
    count = -(-content.size // volume.block_size)
    for number in range(count):
        data = content.read(number * volume.block_size, volume.block_size)
        header = BlockHeader(1, volume.record.type, 0, 0, volume.id, number, data_pad=volume.record.data_pad)
        if header.type == STATIC:
            yield header._replace(data_size=len(data), used_blocks=count, data_checksum=checksum(data)), data
        elif not is_erased(data):
            yield header, data
