"""Raw dumps: a chip's page data without spare areas, as a flash programmer takes and gives it."""

import os
from typing import BinaryIO

from flashsim import Chip, Geometry
from fsd.errors import Damage
from fsd.store.engine import Engine
from fsd.volume.pages import Pages
from fsd.volume.record import claimed_geometry, decode_record
from fsd.volume.tablenode import BAD

from ..base.errors import Error
from ..base.progress import Progress, silent
from ..host.newfile import new_file, refuse_same_file
from ..opening.image import StrPath, explained, open_chip

_SMALLEST_ERASE = 16 << 10
_PAGE_SIZES = [512 << n for n in range(6)]


def dump(image: StrPath, raw: StrPath, *, force: bool = False, progress: Progress = silent) -> None:
    """Erased pages and bad blocks are 0xFF. A page that ECC cannot read is zeros."""
    refuse_same_file(os.fspath(image), os.fspath(raw))
    with (
        open_chip(image, writable=False) as chip,
        new_file(os.fspath(raw), force=force) as scratch,
        open(scratch, "xb") as out,
    ):
        geometry, touched = chip.geometry, chip.touched_blocks()
        pages = Pages(chip)
        for block in range(geometry.blocks):
            progress("dumping", block / geometry.blocks)
            if block in touched and not chip.is_bad(block):
                out.write(b"".join(page or bytes(geometry.page_size) for page in pages.read_block(block)))
            else:
                out.write(pages.erased * geometry.pages_per_block)


def load(
    raw: StrPath,
    image: StrPath,
    *,
    page_size: int | None = None,
    erase_size: int | None = None,
    force: bool = False,
    progress: Progress = silent,
) -> None:
    """Make an image of a dump. The geometry, the erase counts and the bad blocks come from its volume."""
    refuse_same_file(os.fspath(raw), os.fspath(image))
    with open(raw, "rb") as source, new_file(os.fspath(image), force=force) as scratch, explained(raw):
        geometry = _geometry(source, os.fspath(raw), page_size, erase_size)
        with Chip.create(scratch, geometry) as chip:
            source.seek(0)
            erased = b"\xff" * geometry.page_size
            for block in range(geometry.blocks):
                progress("loading", block / geometry.blocks)
                data = source.read(geometry.erase_size).rstrip(b"\xff")
                for page, at in enumerate(range(0, len(data), len(erased)), block * geometry.pages_per_block):
                    chip.program(page, (data[at : at + len(erased)] + erased)[: len(erased)])
            _restore_wear(chip)


def _find_volume(source: BinaryIO, size: int) -> Geometry | None:
    """The geometry in the first record of the root pointer."""
    for start in range(0, size, _SMALLEST_ERASE):
        data = os.pread(source.fileno(), 2 * _PAGE_SIZES[-1], start)
        for at in (0, *_PAGE_SIZES):
            found = claimed_geometry(data[at : at + _PAGE_SIZES[0]])
            if found and found.page_size in _PAGE_SIZES:
                record = decode_record(data[at : at + _PAGE_SIZES[0]], (start + at) // found.page_size)
                if record:
                    return found
    return None


def _geometry(source: BinaryIO, name: str, page_size: int | None, erase_size: int | None) -> Geometry:
    size = source.seek(0, os.SEEK_END)
    found = _find_volume(source, size)
    if found is None and not (page_size and erase_size):
        raise Error(f"{name} holds no tncfs volume; if it is damaged, give --page-size and --erase-size")
    geometry = found or Geometry(size, page_size or 0, erase_size or 0)
    if (page_size or geometry.page_size, erase_size or geometry.erase_size) != geometry[1:]:
        raise Error(
            f"{name} was made for pages of {geometry.page_size} and erase blocks of {geometry.erase_size}"
            " bytes; leave out --page-size and --erase-size"
        )
    if size != geometry.size:
        raise Error(f"{name} has {size} bytes, but its volume is of {geometry.size}; dump the chip again")
    try:
        geometry.check()
    except ValueError as error:
        raise Error(f"{name}: {error}") from None
    return geometry


def _restore_wear(chip: Chip) -> None:
    try:
        for node in Engine.open(chip, chip.sync).table.walk():
            for block, (live, erases) in enumerate(zip(node.live, node.erases, strict=True), node.first):
                if erases:
                    chip.set_erase_count(block, erases)
                if live == BAD:
                    chip.mark_bad(block)
    except Damage:
        pass  # the pages are loaded as they are, for fsck to repair
