"""Makes an image of raw bytes: of a dump as it is, or of an export as nandwrite would flash it."""

import logging
import os
from collections.abc import Iterable
from contextlib import suppress
from typing import BinaryIO

from flashsim import Chip, Geometry
from fsd.admin.raw import Claim, find_claim, recorded_wear, shortfall
from fsd.errors import Damage

from ..base import arguments
from ..base.errors import Error
from ..base.progress import Progress, silent
from ..host.newfile import new_file, refuse_same_file
from ..opening.image import StrPath, explained

_log = logging.getLogger(__name__)


def flash_load(
    file: StrPath,
    image: StrPath,
    *,
    size: int | str | None = None,
    bad: Iterable[int] = (),
    page_size: int | str | None = None,
    erase_size: int | str | None = None,
    force: bool = False,
    progress: Progress = silent,
) -> None:
    """Put a file's erase blocks into the good ones of a new chip, of which those in `bad` are bad."""
    name, image = os.fspath(arguments.path("file", file)), os.fspath(arguments.path("image", image))
    force, progress = arguments.flag("force", force), arguments.function("progress", progress)
    marked = {arguments.integer("bad", block) for block in bad}
    sizes = {"size": size, "page_size": page_size, "erase_size": erase_size}
    asked = [None if value is None else arguments.size(key, value) for key, value in sizes.items()]
    for key, value in zip(sizes, asked, strict=True):
        if value == 0:
            raise Error(f"the {key.replace('_', ' ')} must be above 0")
    refuse_same_file(name, image)
    with open(name, "rb") as source, new_file(image, force=force) as scratch, explained(name):
        length = source.seek(0, os.SEEK_END)
        claim = find_claim(lambda offset, count: os.pread(source.fileno(), count, offset), length)
        geometry = _geometry(name, length, claim, bool(marked), *asked)
        if outside := [block for block in marked if not 0 <= block < geometry.blocks]:
            raise Error(f"a chip of {geometry.blocks} erase blocks has no block {outside[0]}; count from 0")
        good = [block for block in range(geometry.blocks) if block not in marked]
        if (count := length // geometry.erase_size) > len(good):
            raise Error(
                f"the chip is too small: {name} has {count} erase blocks, and the chip {len(good)} good ones"
            )
        with Chip.create(scratch, geometry) as chip:
            for block in marked:
                chip.mark_bad(block)
            _program(source, chip, good[:count], progress)
            if claim and claim.file_blocks:  # in a dump, all that lies before the header was skipped
                for block in good[: claim.offset // geometry.erase_size]:
                    chip.mark_bad(block)
            with suppress(Damage):  # the pages are loaded as they are, for fsck to repair
                for block, erases, is_bad in list(recorded_wear(chip)):
                    chip.set_erase_count(block, erases)
                    if is_bad:
                        chip.mark_bad(block)
                if reason := shortfall(chip):
                    _log.warning("%s: %s", image, reason)


def _program(source: BinaryIO, chip: Chip, blocks: list[int], progress: Progress) -> None:
    geometry = chip.geometry
    source.seek(0)
    for done, block in enumerate(blocks):
        progress("loading", done / len(blocks))
        data = source.read(geometry.erase_size)
        starts = range(0, len(data.rstrip(b"\xff")), geometry.page_size)
        for page, at in enumerate(starts, block * geometry.pages_per_block):
            chip.program(page, data[at : at + geometry.page_size])


def _geometry(
    name: str,
    length: int,
    claim: Claim | None,
    has_bad: bool,
    size: int | None,
    page_size: int | None,
    erase_size: int | None,
) -> Geometry:
    if claim is None and not (page_size and erase_size):
        raise Error(f"{name} holds no tncfs volume; if it is damaged, give --page-size and --erase-size")
    made = claim.geometry if claim else Geometry(size or length, page_size or 0, erase_size or 0)
    if (page_size or made.page_size, erase_size or made.erase_size) != made[1:]:
        raise Error(
            f"{name} was made for pages of {made.page_size} and erase blocks of {made.erase_size}"
            " bytes; leave out --page-size and --erase-size"
        )
    if claim and claim.file_blocks:
        exported = claim.file_blocks * made.erase_size
        if length < exported or length % made.erase_size:
            raise Error(f"{name} is incomplete: it has {length} of {exported} bytes; export or copy it again")
        # Anything longer is the dump of a partition that it was flashed to.
        made = made._replace(size=size or (made.size if length == exported else length))
    elif claim and (size not in (None, made.size) or (has_bad and length == made.size)):
        raise Error(f"{name} is a dump, which fits only its own chip; use 'tncfs flash export'")
    elif length != made.size and not has_bad:
        raise Error(
            f"{name} has {length} bytes, but its volume is of {made.size}; dump the chip again"
            " (with --bb=padbad for nanddump)"
        )
    try:
        made.check()
    except ValueError as error:
        raise Error(f"{name}: {error}") from None
    return made
