"""Image size, mkfs cost and decoding speed, beside mksquashfs: `python -m tests.bench.coders [PART...]`.

`--plot docs/size-against-speed.svg` draws the part `settings`.
"""

import argparse
import resource
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from compressors import Chooser, Model
from compressors.armlib.model import load_forest
from compressors.armlib.settings import Layout
from fsd.files.builder import slots_in_ram
from tests.bench.coder_lab import (
    BRANCH_FILTERS,
    TNCFS,
    Lab,
    blocks_in,
    cpu_time,
    decoding_time,
    files_in,
    megabytes,
    winnings,
    zlib_time,
)
from tests.bench.harness import corpus, table, workspace

TREES = tuple(BRANCH_FILTERS)
SMALLEST = ("--size", "min")
ZLIB, ZSTD = Model(1, "zlib"), Model(2, "zstd")
QEMU = {"armel": "qemu-arm-static", "armhf": "qemu-arm-static", "arm64": "qemu-aarch64-static"}
PROGRAMS = ["bin/busybox true", "bin/bash -c true", "bin/ls -l etc", "usr/bin/sort etc/services"]

SETTINGS = [
    "--policy fast",
    "--coders zlib",
    "--coders zlib,zstd",
    "--policy read-speed",
    "--coders zlib,armlib --set armlib.preset=paper-multi",
    "--coders zlib,armlib --set armlib.preset=paper-binary",
    "--coders zlib,armlib",
    "--set armlib.speed=quick",
    "",
    "--set armlib.speed=small",
]
SEVERAL = [
    "--coders zlib,armlib --set armlib.preset=paper-binary",
    "--coders zlib,armlib --set armlib.preset=paper-binary --set armlib.models=7",
    "--coders zlib,armlib",
    "--coders zlib,armlib --set armlib.models=2",
    "--coders zlib,armlib --set armlib.models=7",
]


def mb(size):
    return f"{size / 1e6:.2f}"


def sizes(lab, arguments):
    def row(name, root):
        ours, peers = lab.image(root, *SMALLEST), (lab.squashfs(root), lab.squashfs(root, "-b", "1M"))
        contents = sum({path.stat().st_ino: path.stat().st_size for path in files_in(root)}.values())
        shares = " and ".join(f"{ours.size / peer.size:.0%}" for peer in peers)
        # On UBI, a block holds 129,024 bytes; UBI takes 4 more, and 2 stand by for bad ones.
        blocks = " and ".join(str(-(-peer.size // 129024) + 6) for peer in peers)
        return name, mb(contents), *(mb(b.size) for b in (*peers, ours)), shares, ours.erase_blocks, blocks

    columns = ["tree", "files", "SquashFS-xz", "with `-b 1M`", "tncfs", "of those", "smallest chip", "theirs"]
    table("Image size, MB and erase blocks", columns, (row(name, corpus(name)) for name in arguments.trees))


def mkfs(lab, arguments):
    def row(name, root):
        ours, peer = lab.image(root, *SMALLEST), lab.squashfs(root)
        walls = f"{ours.seconds:.1f} / {peer.seconds:.1f}"
        cpu = f"{ours.cpu_seconds:.0f} / {peer.cpu_seconds:.0f}"
        return name, walls, cpu, f"{ours.cpu_seconds / peer.cpu_seconds:.1f}", round(ours.memory / 1e6)

    columns = ["tree", "s, ours / mksquashfs", "CPU s", "ratio of CPU", "peak MB"]
    table("mkfs", columns, (row(name, corpus(name)) for name in arguments.trees))


def decoding(lab, arguments):
    def row(name, root):
        won = winnings(lab.image(root, *SMALLEST), root)
        ours, peer = sum(decoding_time(*pair) for pair in won.items()), sum(map(zlib_time, won.values()))
        models = [model.data for model in won if model.coder_name == "armlib"]
        return (
            name,
            f"{sum(map(megabytes, won.values())) / ours:.1f}",
            f"1/{ours / peer:.0f}",
            " ".join(Layout(model[1]).name for model in models),
            mb(sum(map(len, models))),
            mb(sum(load_forest(model).memory for model in models)),
            round(1e3 * sum(cpu_time(load_forest, model) for model in models)),
        )

    columns = ["tree", "MB/s", "of zlib", "ARMlib's models", "stored, MB", "loaded, MB", "loading, CPU ms"]
    table("Decoding, on one core", columns, (row(name, corpus(name)) for name in arguments.trees))


def _compare(lab, title, name, choices):
    """Gives each choice's size in MB and decoding speed in MB/s."""
    root, points = corpus(name), {}

    def row(options):
        build = lab.image(root, *SMALLEST, *options.split())
        won = winnings(build, root)
        speed = sum(map(megabytes, won.values())) / sum(decoding_time(*pair) for pair in won.items())
        points[options] = build.size / 1e6, speed
        change = f"{build.size / lab.image(root, *SMALLEST, '--coders', 'zlib').size - 1:+.1%}"
        label = f"`{options}`" if options else "the default"
        return label, mb(build.size), change, f"{speed:.1f}", f"{build.cpu_seconds:.0f}"

    columns = ["mkfs options", "image, MB", "against zlib", "decoding, MB/s", "mkfs, CPU s"]
    table(f"{title}: {name}", columns, map(row, choices))
    return points


def settings(lab, arguments):
    name = arguments.trees[0]
    points = _compare(lab, "Size against decoding speed", name, SETTINGS)
    if arguments.plot:
        _plot(arguments.plot, name, points, lab.squashfs(corpus(name)).size / 1e6)


def several(lab, arguments):
    _compare(lab, "Several models", arguments.trees[0], SEVERAL)


def _plot(path, name, points, squashfs):
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.5), layout="constrained")
    axes = figure.subplots()
    for (options, (size, speed)), marker in zip(points.items(), "sDpP^v<>*h", strict=False):
        label = options.replace("--coders zlib,armlib --set ", "").replace("--set ", "") or "the default"
        axes.scatter(speed, size, s=50 if options else 160, marker=marker, label=label)
    axes.axhline(squashfs, color="grey", linestyle="--", label="SquashFS-xz, read-only")
    axes.set(xscale="log", xlabel="decoding on one core, MB/s", ylabel=f"image of {name}, MB")
    axes.set_xticks(ticks := [5, 10, 20, 50, 100, 200, 500, 1000], map(str, ticks))
    axes.minorticks_off()
    axes.set_ylim(0, 1.08 * max(size for size, _ in points.values()))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "tncfs"}):
        figure.savefig(path, metadata={"Date": None, "Creator": None, "Format": None, "Type": None})


def _start(build, qemu, place):
    """Seconds to mount, and to run the programs."""
    start = time.perf_counter()
    subprocess.run([*TNCFS, "mount", build.path, place], check=True)
    try:
        mounted = time.perf_counter()
        for program in PROGRAMS:
            subprocess.run(
                [qemu, "-L", place, *program.split()], cwd=place, check=True, stdout=subprocess.DEVNULL
            )
        return mounted - start, time.perf_counter() - mounted
    finally:
        subprocess.run([*TNCFS, "umount", place], check=True)


def startup(lab, arguments):
    def row(name, root):
        if name != "arm64" and 0 <= resource.getrlimit(resource.RLIMIT_AS)[0] < 5 << 30:
            return name, "not run: qemu-arm reserves more than `ulimit -v` allows", "", "", ""
        builds = lab.image(root, "--coders", "zlib"), lab.image(root)
        rounds = [[_start(build, QEMU[name], lab.work / "mnt") for build in builds] for _ in range(3)]
        zlib, ours = (
            [*map(statistics.median, zip(*runs, strict=True))] for runs in zip(*rounds, strict=True)
        )
        times = [f"{mount:.2f} + {programs:.2f}" for mount, programs in (zlib, ours)]
        return name, *times, f"{sum(ours) / sum(zlib):.1f}", f"{ours[1] / zlib[1]:.1f}"

    columns = ["tree", "zlib only: mount + programs, s", "the default, s", "ratio", "ratio without the mount"]
    rows = (row(name, corpus(name)) for name in arguments.trees if name in QEMU)
    table("Start-up: busybox, bash, ls and sort under qemu-user", columns, rows)


def large(lab, arguments):
    """Ten copies of a tree. A last byte tells their files apart, or each would be stored once."""
    name, headers = arguments.trees[0], corpus("linux") / "include"
    with tempfile.TemporaryDirectory(prefix="tncfs-bench-") as root:
        for number, path in enumerate(files_in(corpus(name))):
            for copy in range(10):
                Path(root, f"{copy}-{number}").write_bytes(path.read_bytes() + bytes([1 + copy]))
        builds = {f"ten copies of {name}": lab.image(root), "Linux's `include`": lab.image(headers)}
    rows = [
        (label, mb(build.size), f"{build.seconds:.1f}", f"{build.cpu_seconds:.1f}", round(build.memory / 1e6))
        for label, build in builds.items()
    ]
    table(
        "mkfs of a large tree, and of one without code", ["tree", "image, MB", "s", "CPU s", "peak MB"], rows
    )


def plain(lab, arguments):
    blocks = blocks_in(corpus("linux") / "include")[::8]
    data, offsets, _ = zip(*blocks, strict=True)

    def row(policy):
        seconds = cpu_time(Chooser(slots_in_ram([ZLIB, ZSTD]), policy).encode, data, offsets)
        return f"`{policy}`", f"{megabytes(blocks) / seconds:.0f}", f"{seconds / len(data) * 1e6:.0f}"

    table("Encoding C headers without models", ["policy", "MB/s", "µs a block"], map(row, ("size", "fast")))


USUAL = [sizes, mkfs, decoding, settings, startup, plain]


def main():
    parts = {part.__name__: part for part in [*USUAL, large, several]}
    parser = argparse.ArgumentParser(prog="python -m tests.bench.coders", description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}; default: all but the last two"
    )
    parser.add_argument("--tree", dest="trees", action="append", choices=TREES, help="default: all")
    parser.add_argument("--plot", type=Path, metavar="FILE.svg")
    arguments = parser.parse_args()
    arguments.trees = arguments.trees or TREES
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    with workspace() as work:
        lab = Lab(work)
        for part in [parts[name] for name in arguments.parts] or USUAL:
            part(lab, arguments)


if __name__ == "__main__":
    main()
