"""The flash that the program runs on, and how UBIFS and JFFS2 are set up on it."""

from dataclasses import dataclass, replace

from flashsim import Chip, Geometry

from ..base.chips import USUAL_ENDURANCE, Part, is_nor, parts, usable_geometry
from ..base.errors import Error
from ..base.text import format_size
from ..foreign import named
from ..foreign.image import open_foreign
from ..foreign.ubi.geometry import likely_page
from ..foreign.ubi.records import AUTORESIZE
from ..foreign.ubifs.reader import Ubifs
from ..foreign.volumes import Volume

COMPRESSORS = ("none", "lzo", "zlib", "zstd")
_USUAL = Geometry(128 << 20, 2048, 128 << 10)


@dataclass(frozen=True)
class UbifsLayout:
    """What mkfs.ubifs and ubinize have fixed."""

    leb_size: int
    most_lebs: int  # that the volume may grow to
    other_lebs: int  # of the other volumes
    journal_size: int
    log_lebs: int


@dataclass(frozen=True)
class ImageSettings:
    """What an image says of its chip and its filesystem. None is what it does not say."""

    size: int | None = None
    page_size: int | None = None
    erase_size: int | None = None
    endurance: int | None = None
    compressor: str | None = None
    ubifs: UbifsLayout | None = None


@dataclass(frozen=True)
class Device:
    """A partition of a chip. All of it shares the wear."""

    geometry: Geometry  # on NOR, with the pages that tncfs uses
    endurance: int = USUAL_ENDURANCE
    is_nor: bool = False
    compressor: str = "lzo"
    ubifs: UbifsLayout | None = None  # None for what the kernel makes of an empty volume
    name: str | None = None
    assumed: tuple[str, ...] = ()  # the figures that nothing has given, in words
    is_whole_chip: bool = False  # whether a part was named, and no partition of it
    doubtful_part: str | None = None  # for which mkfs may have assumed the endurance that the image gives

    @property
    def erases(self) -> int:
        """That it takes until the mean block reaches its endurance."""
        return self.geometry.blocks * self.endurance


def choose_device(part: Part | None, asked: ImageSettings, image: ImageSettings) -> Device:
    """What the user has asked for comes first, then the chip, then the image, and then the usual.

    An image that knows its size is a partition of the chip, so that comes before the chip's size.
    """
    assumed = []
    doubtful_part = None
    if part:
        if image.size and image.size > part.size:
            image = replace(image, size=None)  # it was made for another chip
        geometry = part.partition(asked.size or image.size, asked.page_size, asked.erase_size)
        page_size = part.page_size
        endurance = asked.endurance or part.endurance
    else:
        size = asked.size or image.size or _USUAL.size
        page_size = asked.page_size or image.page_size or _USUAL.page_size
        erase_size = asked.erase_size or image.erase_size or _USUAL.erase_size
        geometry = usable_geometry(size, page_size, erase_size)
        endurance = asked.endurance or image.endurance
        if not asked.endurance:
            doubtful_part = _part_of_unknown_endurance(image)
        if not (asked.size or image.size):
            assumed.append(f"a size of {format_size(size)} (--size)")
        if not (asked.page_size or image.page_size):
            assumed.append(f"NAND with pages of {format_size(page_size)} (--page-size)")
        if not (asked.erase_size or image.erase_size):
            assumed.append(f"erase blocks of {format_size(erase_size)} (--erase-size)")
    if not endurance:
        assumed.append(f"an endurance of {USUAL_ENDURANCE:,} erases (--endurance)")
    try:
        geometry.check()
    except ValueError as error:
        raise Error(str(error)) from None
    fits_image = usable_geometry(geometry.size, image.page_size or 0, image.erase_size or 0) == geometry
    return Device(
        geometry,
        endurance or USUAL_ENDURANCE,
        is_nor(page_size),
        asked.compressor or image.compressor or "lzo",
        image.ubifs if fits_image else None,
        part.name if part else None,
        tuple(assumed),
        is_whole_chip=bool(part) and not (asked.size or image.size),
        doubtful_part=doubtful_part,
    )


def _part_of_unknown_endurance(image: ImageSettings) -> str | None:
    """An image does not name its part, but its figures may be those that mkfs gives to such a one."""
    if image.endurance != USUAL_ENDURANCE:
        return None
    for part in parts():
        geometry = part.partition(None, None, None)
        is_alike = (geometry.page_size, geometry.erase_size) == (image.page_size, image.erase_size)
        if part.endurance is None and is_alike:
            return part.name
    return None


def settings_of_chip(chip: Chip) -> ImageSettings:
    return ImageSettings(*chip.geometry, endurance=chip.endurance or None)


def settings_of_foreign(path: str, name: str | None, mtdparts: str | None) -> ImageSettings:
    with open_foreign(path, mtdparts) as image, named(path):
        volume = image.select(name)
        if volume is None or not volume.holds_files:
            return ImageSettings()
        settings = _of_partition(volume)
        facts = volume.filesystem.facts()
        if not isinstance(volume.filesystem, Ubifs):
            used = [codec for codec in ("zlib", "lzo") if codec in facts["compressors"]]
            return replace(settings, compressor=used[0] if used else None)
        if "max_bud_bytes" not in facts:  # its superblock is lost
            return settings
        most, others = facts["max_leb_count"], 0
        if volume.in_ubi and volume.partition.device:
            record = volume.in_ubi.record
            others = sum(other.record.reserved for other in volume.partition.device.volumes) - record.reserved
            if not record.flags & AUTORESIZE:
                most = min(most, record.reserved)
        layout = UbifsLayout(facts["leb_size"], most, others, facts["max_bud_bytes"], facts["log_lebs"])
        page_size = facts["min_io_size"] if facts["min_io_size"] >= 512 else 1
        erase_size = settings.erase_size or 1 << layout.leb_size.bit_length()  # a LEB is a little smaller
        return ImageSettings(settings.size, page_size, erase_size, None, facts["compressor"], layout)


def _of_partition(volume: Volume) -> ImageSettings:
    partition = volume.partition
    page_size = partition.dump.page if partition.dump.spare else None
    if ubi := partition.device:
        # Only a dump has free blocks. What ubinize writes ends with its data, whatever the chip's size.
        size = partition.dump.size if ubi.free_blocks else None
        return ImageSettings(size, page_size or likely_page(ubi.header), ubi.erase_size)
    if volume.holds == "jffs2":
        return ImageSettings(None, page_size, partition.erase_size)
    return ImageSettings()
