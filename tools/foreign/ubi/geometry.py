"""Works out how a file holds a UBI image: where it starts, its erase blocks and its spare areas."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, pairwise

from ...base.errors import Error
from ..dump import Dump, find_all
from .records import (
    ERASE_MAGIC,
    HEADER_SIZE,
    MAX_VOLUMES,
    RECORD_SIZE,
    TABLE_VOLUME,
    BlockHeader,
    EraseHeader,
    Record,
)

_LARGEST_BLOCK = 32 << 20
_PAGES = (2048, 4096, 512, 8192, 16384, 1024, 256)


def find_geometry(file: Dump, first: EraseHeader) -> tuple[Dump, int]:
    """The dump that starts where `file` does, with the header `first`, and the size of an erase block."""
    if first.version != 1:
        raise Error(f"it is UBI of version {first.version}, a vendor's variant; Linux has only version 1")
    if not HEADER_SIZE <= first.vid_offset <= first.data_offset - HEADER_SIZE:
        raise Error("its UBI headers overlap, so it is damaged or a vendor's variant")
    stride = _stride(file, first)
    if stride.bit_count() == 1:
        return file, stride
    layouts = [(replace(file, page=page, spare=spare), size) for page, spare, size in _layouts(stride, first)]
    layouts.append((file, stride))  # DataFlash has such erase blocks
    shares = [_readable_share(dump, size, first) for dump, size in layouts]
    if max(shares) < 0.9:
        raise Error(
            f"its UBI volume table cannot be read, and its erase blocks take {stride} bytes each. If that is"
            " with spare areas, their layout is the controller's own; dump the chip without them"
        )
    return layouts[shares.index(max(shares))]


def likely_page(header: EraseHeader) -> int:
    """The smallest write, as the headers' places suggest it."""
    if header.data_offset < 512:
        return 1
    if header.data_offset == 2 * header.vid_offset > 512:
        return header.vid_offset
    return header.data_offset & -header.data_offset


def table_size(block_size: int) -> int:
    return min(MAX_VOLUMES, block_size // RECORD_SIZE)


def parse_table(data: bytes) -> list[Record | None]:
    return [Record.parse(data[at : at + RECORD_SIZE]) for at in range(0, len(data), RECORD_SIZE)]


def _headers(file: Dump, first: EraseHeader) -> Iterator[int]:
    for offset, data in file.windows(HEADER_SIZE - 1):
        for at in find_all(data, ERASE_MAGIC):
            if (header := EraseHeader.parse(data[at : at + HEADER_SIZE])) and header.matches(first):
                yield offset + at


def _stride(file: Dump, first: EraseHeader) -> int:
    """Blocks without a header make some gaps longer, and headers inside files make a few shorter."""
    gaps = [later - earlier for earlier, later in pairwise(islice(_headers(file, first), 33))]
    fitting = [gap for gap in sorted(gaps) if first.data_offset + RECORD_SIZE <= gap <= _LARGEST_BLOCK]
    if not fitting:
        raise Error("it holds only one erase block of a UBI image; the rest is missing")
    return max(fitting, key=lambda stride: sum(gap % stride == 0 for gap in gaps))


def _layouts(stride: int, first: EraseHeader) -> Iterator[tuple[int, int, int]]:
    erase_size = 1 << stride.bit_length() - 1
    for page in sorted(_PAGES, key=lambda page: page != likely_page(first)):
        if page < erase_size >= first.data_offset + RECORD_SIZE:
            spare, rest = divmod(stride - erase_size, erase_size // page)
            if not rest and spare <= page // 4:
                yield page, spare, erase_size


def _readable_share(dump: Dump, erase_size: int, first: EraseHeader) -> float:
    """Of the volume table, which is long enough to cross many pages."""
    count = table_size(erase_size - first.data_offset)
    share, copies = 0.0, 0
    for start in range(0, dump.size, erase_size):
        header = BlockHeader.parse(dump.read(start + first.vid_offset, HEADER_SIZE))
        if header and header.volume == TABLE_VOLUME:
            table = parse_table(dump.read(start + first.data_offset, count * RECORD_SIZE))
            share = max(share, 1 - table.count(None) / count)
            if (copies := copies + 1) == 4:
                break
    return share
