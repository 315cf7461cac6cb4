"""An image as raw bytes: a dump of every page, or a compact file for a flasher."""

import os
from contextlib import ExitStack

from flashsim import Chip, Geometry, ReadError
from fsd.admin.check import known_losses
from fsd.admin.export import MOST_GROWTH_PERCENT, export, is_export
from fsd.admin.inspection import check_index
from fsd.admin.making import Store
from fsd.files.filesystem import Filesystem

from ..base import arguments
from ..base.errors import Error
from ..base.progress import Progress, silent
from ..host.newfile import new_file, refuse_same_file
from ..opening.image import StrPath, explained, open_chip, open_image
from ..opening.problems import as_problems

_MOSTLY_MOVED = 0.5  # Beyond this share of the data, the likely cause is a mistake, and not a large change.


def dump(image: StrPath, raw: StrPath, *, force: bool = False, progress: Progress = silent) -> None:
    """Erased pages and bad blocks are 0xFF. A page that ECC cannot read is zeros."""
    refuse_same_file(os.fspath(image), os.fspath(raw))
    with (
        open_chip(image, writable=False) as chip,
        new_file(os.fspath(raw), force=force) as scratch,
        open(scratch, "xb") as out,
    ):
        geometry, touched = chip.geometry, chip.touched_blocks()
        for block in range(geometry.blocks):
            progress("dumping", block / geometry.blocks)
            if block in touched and not chip.is_bad(block):
                pages = range(block * geometry.pages_per_block, (block + 1) * geometry.pages_per_block)
                out.write(b"".join(_read(chip, page) for page in pages))
            else:
                out.write(b"\xff" * geometry.erase_size)


def _read(chip: Chip, page: int) -> bytes:
    try:
        return chip.read(page)[0]
    except ReadError:
        return bytes(chip.geometry.page_size)


def flash_export(
    image: StrPath,
    file: StrPath,
    *,
    base: StrPath | None = None,
    force: bool = False,
    progress: Progress = silent,
) -> list[str]:
    """Write a file for nandwrite, U-Boot or a programmer: the live data, in whole erase blocks.

    With `base`, an earlier export, what has not changed stays where it is there, so that an update is small.
    Returns a note for each loss that the file takes over from the image, such as blocks that cannot be read,
    and one if the base was of little use.
    """
    image, file = arguments.path("image", image), os.fspath(arguments.path("file", file))
    base = arguments.optional_path("base", base)
    force, progress = arguments.flag("force", force), arguments.function("progress", progress)
    refuse_same_file(os.fspath(image), file)
    with ExitStack() as stack:
        chip, fs = stack.enter_context(open_image(image))
        base_store = None
        if base is not None:
            refuse_same_file(os.fspath(base), file)
            base_store = _checked_base(
                os.fspath(base), stack.enter_context(open_image(base))[1], chip.geometry
            )
        scratch = stack.enter_context(new_file(file, force=force))
        with open(scratch, "xb") as out, explained(image):
            exported = export(fs.store, out, lambda done: progress("exporting", done), base_store)
            losses = as_problems(known_losses(chip, has_lost_leaves=exported.has_lost_leaves))
    notes = [f"{file} is not whole: {loss}" for loss in losses]
    if exported.moved_share > _MOSTLY_MOVED:
        notes.append(
            f"{exported.moved_share:.0%} of the data could not stay where {base} has it;"
            f" either most files have changed, or the image was not built with 'mkfs --model {base}',"
            f" or keeping their places would make the export more than {MOST_GROWTH_PERCENT}% larger"
        )
    return notes


def _checked_base(path: str, base: Filesystem, geometry: Geometry) -> Store:
    if not is_export(base.store):
        raise Error(f"{path} is not an export; --base takes the file that 'tncfs flash export' wrote")
    made_for = base.store.engine.pages.geometry
    if (made_for.page_size, made_for.erase_size) != (geometry.page_size, geometry.erase_size):
        raise Error(
            f"{path} has pages of {made_for.page_size} and erase blocks of {made_for.erase_size} bytes,"
            f" but the image has {geometry.page_size} and {geometry.erase_size}; leave out --base"
        )
    with explained(path):
        check_index(base.store)
    return base.store
