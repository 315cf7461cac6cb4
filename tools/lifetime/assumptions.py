"""Tells the user what was guessed, and where a model is outside what the kernel has checked."""

from collections.abc import Iterable, Iterator

from ..base.text import format_size
from ..crash.like.calls import Naming
from ..crash.like.tree import Write
from . import words
from .device import Device
from .measure import CROWDED, Rate
from .script import Script

# What tests/kernel/wear covers.
_CHECKED_GEOMETRIES = ((2048, 128 << 10), (512, 16 << 10))  # the sizes of a page and an erase block
_CHECKED_SIZE = 8 << 20
_CHECKED_FULLNESS = 0.81  # 80%, and the rounding of df
_UBI_LEVELLING = 4096  # erases between the most and the least worn block [CONFIG_MTD_UBI_WL_THRESHOLD]


def assumptions(script: Script, device: Device, filesystems: Iterable[str]) -> Iterator[str]:
    habits = script.habits

    def paths(files: Iterable[int]) -> str:
        return words.listed(list(dict.fromkeys(script.accounts.of_file[file] for file in files)))

    if device.assumed:
        source = (
            f"Check that against the data sheet of {device.name}" if device.name else "--chip names a part"
        )
        yield f"The chip has {words.listed(list(device.assumed), 4)}. {source}."
    if device.doubtful_part:
        yield (
            f"The endurance of {device.endurance:,} erases is the image's. If the image was made with --chip"
            f" {device.doubtful_part}, that figure was assumed: give the data sheet's with --endurance."
        )
    if device.is_whole_chip:
        yield f"All {format_size(device.geometry.size)} of the chip share the wear. --size names a partition."
    if not script.recording.has_changes:
        yield from script.recording.notes  # they name the files that it wrote outside the volume
        return
    yield "Each run does what the recorded one did, and nothing else writes to the chip."
    made = [habits.after[series.directory, name] for series in habits.growing_series for name in series.made]
    if habits.grows:
        yield (
            f"Each run adds to {paths([*habits.growing, *made])}, and nothing is deleted, so there is no"
            " steady state. If the program rotates or deletes later, record a run that includes that."
        )
    growing = {script.accounts.of_file[file] for file in habits.growing}
    if databases := sorted(script.accounts.databases - growing):
        yield (
            f"The database in {words.listed(databases)} keeps its size from run to run. If the program"
            " adds rows, the volume will be full one day: record enough of them to make the file grow."
        )
    if rewritten := habits.rewritten:
        yield (
            f"The run made {paths(rewritten)}; later runs write under the same names again."
            " If the first run differs from the others, give the command as --setup too."
        )
    if used_up := habits.used_up:
        yield f"The run removed {paths(used_up)}; later runs find nothing there, and leave that out."
    if habits.scattered:
        yield f"Each run updates other parts of {paths(sorted(habits.scattered))}."
    if patched := habits.patched:
        yield (
            f"Each run overwrites the same bytes of {paths(patched)}. A program that moves on, as in a ring,"
            " cost Linux up to 2.4 times the estimate: record many of its updates as one run."
        )
    if script.paused > script.every:
        yield f"The run's pauses of {script.paused:g} s were shortened to {words.interval(script.every)}."
    if _writes_to_deleted_files(script):
        yield "Writes to files that were deleted while open are left out. On JFFS2, or if synced, they cost."
    if device.is_nor:
        yield f"NOR sectors are erased {format_size(device.geometry.erase_size)} at a time."
    if "ubifs" in filesystems:
        layout = (
            "the image's journal" if device.ubifs else "the journal that the kernel gives an empty volume"
        )
        yield f"UBIFS has {_compression(device.compressor)}, {layout}, and write-back after 30 s."
    if "jffs2" in filesystems:
        yield f"JFFS2 has {_compression(device.compressor.replace('zstd', 'zlib'))} and summaries."
    yield from script.recording.notes


def notes(filesystem: str, device: Device, rate: Rate, fullness: float) -> Iterator[str]:
    if not rate.is_settled and rate.erases_per_run:
        yield "The runs erase so little that the replay saw few erases; the estimate is rough."
    if rate.is_extrapolated:
        yield "More runs merge in the cache than could be replayed; the estimate is extrapolated from fewer."
    if filesystem == "tncfs":
        return
    if rate.is_cramped:
        yield (
            "UBIFS runs short of room to set aside for the program's changes, so it writes back and commits"
            " early. Linux then erased up to twice the estimate. More free space avoids that."
        )
    if filesystem == "jffs2":
        yield "JFFS2 levels wear only loosely, so its busiest blocks end sooner than the mean."
        if fullness >= CROWDED:
            yield (
                "The model is rough for a JFFS2 that is more than half full: at 80%, Linux erased 0.7 to 2.4"
                " times the estimate."
            )
    elif device.endurance < 5 * _UBI_LEVELLING:
        yield f"UBI lets blocks drift {_UBI_LEVELLING:,} erases apart, so the busiest end much sooner."
    geometry = device.geometry
    unchecked = []
    if device.is_nor:
        unchecked.append("on NOR")
    elif (geometry.page_size, geometry.erase_size) not in _CHECKED_GEOMETRIES:
        unchecked.append("on this geometry")
    if geometry.size > _CHECKED_SIZE:
        unchecked.append(f"above {format_size(_CHECKED_SIZE)}")
    if fullness > _CHECKED_FULLNESS:
        unchecked.append(f"on a volume that is {fullness:.0%} full")
    if device.compressor != "lzo":
        unchecked.append(f"with {_compression(device.compressor)}")
    if unchecked:
        yield f"This model was not checked against the kernel {' or '.join(unchecked)}."


def tipping_note(years: float) -> str:
    return (
        "So full a JFFS2 may tip into a state in which it copies static data all the time. It would then last"
        f" {words.years(years)}. More free space avoids that."
    )


def _compression(name: str) -> str:
    return "no compression" if name == "none" else name


def _writes_to_deleted_files(script: Script) -> bool:
    links = [file.links for file in script.run.start]
    for call in script.run.calls:
        match call.action:
            case Naming("create" | "link", file):
                links[file] += 1
            case Naming("remove", file):
                links[file] -= 1
            case Naming("rename", _, _, int(replaced)):
                links[replaced] -= 1
            case Write(file) if not links[file]:
                return True
    return False
