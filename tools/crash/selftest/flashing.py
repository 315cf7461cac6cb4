"""Chips as a flasher leaves them, and volumes as the release of format 1 left them."""

import io
import lzma
import random
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from flashsim import Chip, Nand, Operation
from fsd.admin.export import export
from fsd.admin.making import Store

# Written by the release itself, since nothing here can write that format: roomy and full, clean and cut.
_RELEASED = sorted(Path(__file__).with_name("released").glob("*.img.xz"))


def released_volume(number: int) -> Chip:
    return _unpacked(_RELEASED[number % len(_RELEASED)]).snapshot()


@cache
def _unpacked(path: Path) -> Chip:
    with tempfile.NamedTemporaryFile(prefix="tncfs-") as file:
        file.write(lzma.decompress(path.read_bytes()))
        file.flush()
        with Chip.open(file.name, writable=False) as chip:
            return chip.snapshot()


def exported(chip: Chip) -> bytes:
    file = io.BytesIO()
    export(Store.open(chip.snapshot(), writable=False), file)
    return file.getvalue()


def flasher(chip: Nand, file: bytes, pads: bool) -> Iterator[Operation]:
    """Erases only the blocks that the file needs. With `pads` it programs pages of 0xFF too."""
    geometry = chip.geometry
    good = [block for block in range(geometry.blocks) if not chip.is_bad(block)]
    places = list(zip(good, range(0, len(file), geometry.erase_size), strict=False))
    yield from (Operation("erase", block) for block, _ in places)
    for block, start in places:
        for index in range(geometry.pages_per_block):
            page = file[(at := start + index * geometry.page_size) : at + geometry.page_size]
            if pads or page.strip(b"\xff"):
                yield Operation("program", block * geometry.pages_per_block + index, page)


def flash(chip: Chip, file: bytes, rng: random.Random) -> Chip:
    for operation in flasher(chip, file, pads=rng.random() < 0.5):
        chip.perform(operation)
    return chip.snapshot()
