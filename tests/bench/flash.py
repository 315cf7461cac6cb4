"""Flash operations on the default chip through a real mount, beside UBIFS's and JFFS2's counts."""

import errno
import os
import random

import tncfs

from tests.bench.harness import chosen, corpus, fresh, shell, table, write_synced

CHIP = 128 << 20


def pages(image):
    return tncfs.info(image)["flash"]["pages_programmed"]


def cost(image, directory, work):
    """Pages programmed by a mount, the work and the unmount."""
    before = pages(image)
    with tncfs.mount(image, directory):
        work()
    return pages(image) - before


def log():
    def work():
        with open(directory / "log", "ab", buffering=0) as file:
            for line in range(2000):
                file.write(b"%08d %s\n" % (line, b"x" * 90))
                os.fsync(file.fileno())

    with fresh() as (image, directory):
        yield "log: pages per fsynced append", 2.09, 1.02, f"{cost(image, directory, work) / 2000:.2f}"


def config():
    def work():
        rng, folder = random.Random(0), os.open(directory, os.O_RDONLY)
        for _ in range(1000):
            write_synced(directory / "new", rng.randbytes(1000))
            os.rename(directory / "new", directory / "config")
            os.fsync(folder)
        os.close(folder)

    with fresh() as (image, directory):
        yield "config: pages per atomic replace", 3.11, 2.10, f"{cost(image, directory, work) / 1000:.2f}"


def churn():
    rng, blocks = random.Random(0), (80 << 20) // 4096

    def work():
        with open(directory / "file", "r+b") as file:
            for turn in range(1, 40_001):
                os.pwrite(file.fileno(), rng.randbytes(4096), rng.randrange(blocks) * 4096)
                if not turn % 16:
                    os.fsync(file.fileno())

    with fresh() as (image, directory):
        cost(image, directory, lambda: write_synced(directory / "file", rng.randbytes(blocks * 4096)))
        yield (
            "churn: pages per random 4 KiB write",
            3.89,
            3.21,
            f"{cost(image, directory, work) / 40_000:.2f}",
        )


def copy():
    tree = corpus("armel")
    with fresh(train_on=tree) as (image, directory):
        models = pages(image)
        copied = cost(image, directory, lambda: shell('tar -C "$1" -c . | tar -C "$2" -x', tree, directory))
        yield "copy armel: pages", 9743, 9738, f"{copied:,}, and {models:,} for mkfs with its models"
        yield "pages read by a clean mount after that", 2357, 6589, tncfs.info(image)["mount_pages_read"]


def largest():
    rng = random.Random(0)
    with fresh() as (image, directory), tncfs.mount(image, directory):
        try:
            with open(directory / "file", "wb", buffering=0) as file:
                while True:
                    file.write(rng.randbytes(1 << 20))
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
        yield "largest incompressible file", "88.2%", "95.5%", f"{os.path.getsize(file.name) / CHIP:.1%}"


def main():
    parts = chosen(__doc__, [log, config, churn, copy, largest])
    table(
        "Flash operations", ["figure", "UBIFS", "JFFS2", "tncfs"], (row for part in parts for row in part())
    )


if __name__ == "__main__":
    main()
