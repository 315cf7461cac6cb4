"""Opens an image file or a device as a chip or as a filesystem, with errors that a user can act on."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from flashsim import Chip, Geometry, ImageError, Mtd, Nand, is_mtd
from fsd.admin.raw import find_claim
from fsd.errors import Damage, FormatError, Incomplete, Lost
from fsd.files.filesystem import Filesystem, Options

from ..base.errors import Error, NeedsSimulator
from ..host.mounttable import refuse_if_mounted
from .formats import Format, verdict_on

StrPath = str | os.PathLike[str]
READ_ONLY = Options(writable=False)
_PARTITION_ADVICE = (
    "copy the partition to a file with 'tncfs cat', make an image of that with 'tncfs flash load',"
    " and run 'tncfs fsck --repair' on the image"
)


def open_nand(image: StrPath, *, writable: bool, own_mount: bool = False) -> Chip | Mtd:
    """`own_mount` is for the daemon that serves it."""
    path = os.fspath(image)
    with _opening(path, writable, own_mount):
        if not is_mtd(path):
            return _open_file(path, writable)
        with ExitStack() as stack, explained(path):
            device = stack.enter_context(Mtd(path, writable=writable))
            if geometry := geometry_on_nor(device):
                device.reshape(geometry.page_size, geometry.erase_size)
            stack.pop_all()
        return device


def geometry_on_nor(device: Mtd) -> Geometry | None:
    """NOR has no pages of its own, so the volume on it says what they are."""
    claim = None if device.is_nand else find_claim(device.read_unchecked, device.geometry.size)
    return claim.geometry if claim else None


def open_chip(image: StrPath, *, writable: bool) -> Chip:
    """For what only the simulator can do."""
    path = os.fspath(image)
    if is_mtd(path):
        raise NeedsSimulator(path)
    with _opening(path, writable):
        return _open_file(path, writable)


def _open_file(path: str, writable: bool) -> Chip:
    """An image, or for reading also an export or a dump. Any other file is named for what it is."""
    try:
        return Chip.open(path, writable=writable)
    except ImageError:
        found, is_raw, advice = verdict_on(path)
        if found is Format.FOREIGN:
            advice = "is UBI, UBIFS or JFFS2; 'tncfs info' checks it, and 'mkfs --root' converts it"
        elif found is Format.TAR and not is_raw:
            advice = "is a tar archive; 'tar -xf' unpacks an image in it, and 'mkfs --root' makes one of it"
        elif found is Format.TNCFS and is_raw and not writable:
            from .raw import open_raw_file

            with explained(path):
                return open_raw_file(path)
        elif found is Format.TNCFS and is_raw:
            advice = (
                "is an export or a dump, which can only be read, as with 'mount -o ro';"
                " 'tncfs flash load' makes an image of it that can be changed"
            )
        if not advice:
            raise
        raise Error(f"{path} {advice}") from None


def open_device(path: str, *, writable: bool) -> Mtd:
    with _opening(path, writable):
        return Mtd(path, writable=writable)


@contextmanager
def _opening(path: str, writable: bool, own_mount: bool = False) -> Iterator[None]:
    if not own_mount:
        refuse_if_mounted(path, for_writing=writable)
    try:
        yield
    except ImageError as error:
        raise Error(str(error)) from None
    except FileNotFoundError:
        way = "/proc/mtd lists the devices" if path.startswith("/dev/mtd") else "make it with 'tncfs mkfs'"
        raise Error(f"{path} does not exist; {way}") from None
    except OSError as error:
        raise Error(f"cannot open {path}{' for writing' * writable}: {error.strerror}") from None


def repair_advice(image: StrPath) -> str:
    """How to get a damaged volume repaired. An export or a dump cannot be changed in place."""
    verdict = verdict_on(image)
    if verdict.format is Format.TNCFS and verdict.is_raw:
        return "make an image of it with 'tncfs flash load', and run 'tncfs fsck --repair' on that"
    return "run 'tncfs fsck --repair' on it"


@contextmanager
def explained(image: StrPath, *, is_partition: bool = False) -> Iterator[None]:
    """Name the image and the way out in errors about its volume, which may be one partition of a dump."""
    try:
        yield
    except FormatError as error:
        raise Error(f"{os.fspath(image)}: {error}") from None
    except Incomplete as damage:
        raise Error(f"{os.fspath(image)}: {damage.strerror}") from None
    except Lost as damage:
        way_out = "'tncfs fsck' names the files, and 'tncfs extract' saves the rest"
        raise Error(f"{os.fspath(image)}: {damage.strerror}; {way_out}") from None
    except Damage as damage:
        way_out = _PARTITION_ADVICE if is_partition else repair_advice(image)
        raise Error(f"{os.fspath(image)}: {damage.strerror}; {way_out}") from None


@contextmanager
def open_image(
    image: StrPath, options: Options = READ_ONLY, *, own_mount: bool = False
) -> Iterator[tuple[Nand, Filesystem]]:
    """The filesystem is closed cleanly at the end, unless its power was cut."""
    with open_nand(image, writable=options.writable, own_mount=own_mount) as chip:
        with explained(image):
            fs = Filesystem.open(chip, options)
        try:
            yield chip, fs
        except Exception:
            if not fs.store.frozen:
                fs.close()
            raise
        else:
            fs.close()
        finally:
            fs.writeback.stop()
