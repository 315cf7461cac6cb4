"""mkfs on /dev/mtdN. It builds a scratch image first, so that a bad tree leaves the device as it was."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from flashsim import Chip, EraseError, Geometry, ImageError, Mtd
from fsd.admin.making import Store, copy_volume
from fsd.errors import FormatError

from ..base.errors import Error
from ..base.text import format_size
from ..opening.image import explained, geometry_on_nor, open_device


@contextmanager
def new_on_device(
    path: str, asked: Sequence[int | None], fanout: int, force: bool
) -> Iterator[tuple[str, Geometry, int]]:
    """Yields a name for an image, with the device's geometry and its count of bad erase blocks.

    `asked` are the user's size, page size and erase size. If the block ends well, the image's volume
    is copied to the device.
    """
    with open_device(path, writable=True) as device, tempfile.TemporaryDirectory(prefix="tncfs-") as folder:
        _shape(device, *asked)
        if not force and not device.is_blank():
            raise Error(f"{path} is not empty; give --force to overwrite it")
        scratch = os.path.join(folder, "volume")
        yield scratch, device.geometry, sum(map(device.is_bad, range(device.geometry.blocks)))
        with Chip.open(scratch, writable=False) as chip, explained(path):
            _erase_other_geometry(device)
            copy_volume(Store.open(chip, writable=False), Store.format(device, fanout))
        device.sync()


def _erase_other_geometry(device: Mtd) -> None:
    """Formatting would overlook such a volume's root records, and a later open might believe them."""
    with suppress(FormatError):  # a volume of a newer format goes too
        older = geometry_on_nor(device)
        if older is None or older[1:] == device.geometry[1:]:
            return
    for block in range(device.geometry.blocks):
        with suppress(EraseError):
            device.erase(block)


def _shape(device: Mtd, size: int | None, page_size: int | None, erase_size: int | None) -> None:
    try:
        device.reshape(page_size, erase_size)
    except ImageError as error:
        raise Error(f"{error}; leave out --page-size and --erase-size") from None
    if size not in (None, device.geometry.size):
        whole = format_size(device.geometry.size)
        raise Error(f"a volume takes all {whole} of {device.path}; leave out --size")
