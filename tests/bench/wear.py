"""Wear levelling, full volumes and latency. Chips are in memory, and figures are the chip's own counts."""

import errno
import logging
import random

from flashsim import Geometry, measure_wear
from fsd.files.records import BLOCK
from tests.bench.harness import chosen, table
from tests.fsd.support import empty, fill, get, mount, new_chip, noise, put

DEFAULT = Geometry(128 << 20, 2048, 128 << 10)
MEDIUM = DEFAULT._replace(size=32 << 20)


def half_static(geometry, **spec):
    chip = new_chip(geometry, fanout=None, models=[], **spec)
    fs = mount(chip)
    put(fs, b"static", noise(geometry.size // 2))
    return chip, fs


def spread(chip):
    wear = measure_wear(chip)
    return (
        f"{wear.max_erases / wear.mean_erases:.2f} (highest {wear.max_erases}, mean {wear.mean_erases:.0f})"
    )


def rewrite(fs, data):
    put(fs, b"hot", data)
    fs.sync()


def levelling():
    (chip, fs), data = half_static(MEDIUM), noise(60_000)
    while chip.erases < 200 * MEDIUM.blocks:
        rewrite(fs, data)
    yield "32 MiB, half static, one file rewritten: highest erase count / mean", spread(chip)


def mounts():
    for geometry in (MEDIUM, DEFAULT):
        chip, fs = half_static(geometry)
        for turn in range(10_000):
            fs.close()
            fs = mount(chip)
            put(fs, b"counter", b"%8d" % turn)
        yield f"{geometry.size >> 20} MiB, half static, 10,000 short mounts: highest / mean", spread(chip)


def endurance():
    (chip, fs), data = half_static(MEDIUM, endurance=300), noise(60_000)
    try:
        while True:
            rewrite(fs, data)
    except OSError as error:
        if error.errno != errno.EROFS or get(mount(chip.snapshot()), b"static") != noise(MEDIUM.size // 2):
            raise
    used = measure_wear(chip).blocks_erased / (300 * MEDIUM.blocks)
    yield "32 MiB, half static, endurance 300: erases used before it turns read-only", f"{used:.1%}"


def refilling():
    for size in (1 << 20, 100):
        chip = new_chip(DEFAULT._replace(size=8 << 20), fanout=None, models=[])
        fs = mount(chip)
        free = {fs.usage().free_blocks * BLOCK}
        for _ in range(20):
            fill(fs, size)
            empty(fs)
            free.add(fs.usage().free_blocks * BLOCK)
        yield (
            f"8 MiB, filled and emptied 20 times with files of {size:,} bytes: change in free bytes",
            max(free) - min(free),
        )


def latency():
    for share in (0.68, 0.95):
        chip, rng = new_chip(DEFAULT, fanout=None, models=[]), random.Random(0)
        fs = mount(chip)
        blocks = int(fs.usage().free_blocks * share)
        number, times = put(fs, b"file", noise(blocks * BLOCK)), []
        fs.sync()
        for _ in range(20_000):
            before = chip.device_seconds
            fs.write(number, rng.randrange(blocks) * BLOCK, rng.randbytes(BLOCK))
            fs.sync()
            times.append(1000 * (chip.device_seconds - before))
        times.sort()
        figures = " / ".join(f"{times[index]:.1f}" for index in (10_000, 19_800, -1))
        yield (
            f"128 MiB, {share:.0%} full, random 4 KiB write and fsync: device ms, median / 99% / worst",
            figures,
        )


def recovery():
    for size in (128 << 20, 64 << 30):
        chip, rng, worst = new_chip(DEFAULT._replace(size=size), fanout=None, models=[]), random.Random(0), 0
        fs = mount(chip)
        for turn in range(60_000):
            put(fs, b"%d" % rng.randrange(30_000), noise(rng.choice([10, 3000]), turn))
            if not turn % 100:
                fs.sync()
                mount(cut := chip.snapshot())
                worst = max(worst, cut.reads)
        yield f"{size >> 20:,} MiB, 600 cuts among writes to 30,000 files: most pages read by a mount", worst


def main():
    logging.disable()  # a chip that wears out says so
    parts = chosen(__doc__, [levelling, mounts, endurance, refilling, latency, recovery])
    table("Wear and full volumes", ["figure", "tncfs"], (row for part in parts for row in part()))


if __name__ == "__main__":
    main()
