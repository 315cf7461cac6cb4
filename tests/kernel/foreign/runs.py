"""What the kernel is asked about: workloads to read back, and repacked images to mount."""

import io
import re

import tncfs
from tncfs.tree import write_directory, write_tar

from tests.kernel.foreign.judge import CHIPS, Run
from tests.tools.foreign import answers
from tests.tools.foreign.images import in_mid_rename, make_jffs2, make_ubi, plain_tree, rich_tree, text
from tests.tools.foreign.used import after_deletions, padded

_COMPLAINTS = re.compile(
    r"(?i)(ubifs|ubi\d) (error|warning)|assert|jffs2: (?!notice: .*xattr subsystem|version)"
)
_NEW_KERNEL = text(7, 30_001)
_JFFS2_OPTIONS = ("", "-x zlib", "-X lzo -x zlib -x rtime", "-m none")


def plain_root(folder):
    if not (folder / "root").exists():
        assert write_directory(plain_tree(), folder / "root") == []
    return folder / "root"


def image_for(chip, kind, folder, variant, options=""):
    """From mtd-utils. Variants differ in compression and summaries."""
    if kind == "jffs2":
        options += f" {_JFFS2_OPTIONS[variant % 4]} {'' if chip.is_nor else '-n'}"
        return make_jffs2(
            plain_root(folder), folder, options, erase_size=chip.erase_size, summaries=variant % 3 == 1
        )
    options += f" -x {('lzo', 'zstd', 'zlib', 'none', 'favor_lzo')[variant % 5]}"
    geometry = {"page": chip.page, "erase_size": chip.erase_size, "vid_offset": chip.vid_offset}
    others = 9 + 3 * (chip.erase_size < 64 << 10) + 2 * (chip.erase_size < 128 << 10)
    return make_ubi(
        plain_root(folder),
        folder,
        lebs=chip.blocks - others - 2 * (chip.blocks > 32),
        options=options,
        **geometry,
    )


def workloads(folder, chips, seed, rounds):
    """One on each chip for each filesystem. NOR starts with an image of mtd-utils, NAND blank."""
    runs = []
    for name in chips:
        for kind in ("ubifs", "jffs2"):
            run = Run(f"{kind}-{name}-{seed}", CHIPS[name], kind, 1000 * seed + len(runs), rounds)
            if run.chip.is_nor:
                image = image_for(run.chip, kind, folder, seed + len(runs) // 2)
                run = run._replace(image=image.rename(folder / f"{run.name}.image").name)
            runs.append(run)
    return runs


def cut_rename(folder, chip):
    """No workload is likely to be cut just there."""
    image = in_mid_rename(image_for(CHIPS[chip], "jffs2", folder, 0), b"etc", b"cfg")
    return Run("rename", CHIPS[chip], "jffs2", image=image.rename(folder / "rename.image").name)


def old_names(folder, chip):
    """Workloads leave the name of a deleted file only now and then."""
    image = folder / "old-names.image"
    image.write_bytes(b"".join(map(padded, after_deletions())))
    return Run("old-names", CHIPS[chip], "jffs2", image=image.name)


def _run_and_round(path):
    run, stage = path.name.split(".")[:2]
    return run, int(stage.partition("-")[0])


def check_dumps(folder):
    """The names of the dumps there, and where we and the kernel disagree on them or on a flashed image."""
    dumps = sorted(
        path.with_suffix("") for path in folder.glob("*.list") if path.with_suffix(".dump").exists()
    )
    lines = []
    for dump in dumps:
        packed, listing = (
            dump.with_name(f"{dump.name}.{suffix}").read_bytes() for suffix in ("dump", "list")
        )
        # JFFS2's log has no known end, so a half-programmed page looks like damage until it is erased.
        run, round = _run_and_round(dump)
        garbled = [_run_and_round(path)[1] for path in folder.glob(f"{run}.*-garbled.dump") if "jffs2" in run]
        is_excused = any(earlier <= round for earlier in garbled)
        lines += answers.disagreements(packed, listing.decode(), dump.name, folder / "scratch", is_excused)
    for image in sorted(folder.glob("*.image")):
        ours, damage = answers.read(image)
        theirs = answers.kernel_listing(image.with_suffix(".first.list").read_text())
        lines += [f"{image.name}: {line}" for line in answers.differences(ours, theirs) + damage]
    return [dump.name for dump in dumps], lines


def repacked(folder, name, chip, kind, original, *, rounds=0, seed=0, flasher="nandwrite", replace=None):
    archive = io.BytesIO()
    write_tar(
        [entry for entry in rich_tree(kind) if entry.path != b"dev/log"], archive, None
    )  # tar has no sockets
    archive.seek(0)
    tncfs.repack(original, archive, folder / f"{name}.image", replace=replace, force=True)
    return Run(
        name,
        chip,
        kind,
        seed,
        rounds,
        f"{name}.image",
        flasher,
        checks=not rounds,
        reads_volume=bool(replace),
    )


def check_repacked(folder, run):
    """The kernel must show exactly the edited tree, take a write, and complain of nothing."""
    edited = answers.listing(entry for entry in rich_tree(run.kind) if entry.path != b"dev/log")
    first, written = (
        answers.kernel_listing((folder / f"{run.name}.{stage}.list").read_text())
        for stage in ("first", "written")
    )
    lines = answers.differences(edited, first)
    if written.pop(b".written")["size"] != 10_000:
        lines.append("the new file has not lasted")
    first[b""] |= {time: written[b""][time] for time in ("mtime", "ctime")}
    lines += answers.differences(first, written)
    if run.reads_volume and (folder / f"{run.name}.volume").read_bytes() != _NEW_KERNEL:
        lines.append("the replaced volume has other bytes")
    if not run.rounds:
        lines += filter(_COMPLAINTS.search, (folder / f"{run.name}.log").read_text().splitlines())
    return [f"{run.name}: {line}" for line in lines]


def repacks(folder, chips, variant):
    """Of an image from mtd-utils for each chip and filesystem."""
    runs = []
    for number, name in enumerate(chips, variant):
        chip = CHIPS[name]
        for kind in ("ubifs", "jffs2"):
            # Only a large filesystem has the LPT's second form.
            is_big = kind == "ubifs" and chip.erase_size == 16 << 10 and number % 2 == 0
            original = image_for(chip, kind, folder, number, f"-c 9000 -j {6 * chip.leb_size}" * is_big)
            flasher = "ubiformat" if kind == "ubifs" and number % 2 else "nandwrite"
            replace = {"kernel": io.BytesIO(_NEW_KERNEL), "recovery": None} if kind == "ubifs" else None
            run_name = f"repacked-{kind}-{name}-{variant}"
            runs.append(repacked(folder, run_name, chip, kind, original, flasher=flasher, replace=replace))
    return runs


def repacks_of_dumps(folder, runs):
    """Of each run's last dump of a mounted filesystem. The kernel then works on each."""
    again = []
    for run in runs:
        (dump,) = (
            path
            for path in folder.glob(f"{run.name}.{run.rounds - 1}-*.dump")
            if "unmounted" not in path.name and "marked" not in path.name
        )
        (folder / "scratch").write_bytes(answers.expand(dump.read_bytes(), with_spare=True))
        name = f"repacked-dump-{run.name}"
        again.append(repacked(folder, name, run.chip, run.kind, folder / "scratch", rounds=1, seed=run.seed))
    return again
