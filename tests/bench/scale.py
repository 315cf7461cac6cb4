"""Time, memory and page reads as a volume grows, on an 8 GiB chip through a real mount."""

import os
import re
import time
from pathlib import Path

import tncfs
from tncfs.opening.image import open_image
from tncfs.opening.paths import resolve

from fsd.files.filesystem import Options
from tests.bench.harness import chosen, fresh, shell, table


def peak_megabytes(pid):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) * 1024 // 10**6


def life_of(count):
    seconds, memory = 0, 0

    def timed(work):
        nonlocal seconds, memory
        start = time.perf_counter()
        with tncfs.mount(image, directory) as mounted:
            work()
            memory = max(memory, peak_megabytes(mounted.pid))
        seconds += time.perf_counter() - start

    def write():
        for number in range(count):
            folder = directory / str(number // 1000)
            if not number % 1000:
                folder.mkdir()
            (folder / f"file-{number}").write_bytes(b"%d\n" % number * 40)

    with fresh(size="8G") as (image, directory):
        timed(write)
        reads = tncfs.info(image)["mount_pages_read"]
        timed(lambda: shell('ls -lR "$1" >/dev/null; rm -r "$1"/*', directory))
    return count, f"{seconds:.0f}", memory, reads


def files():
    columns = ["files", "seconds", "daemon's peak MB", "pages read by a clean mount"]
    table("Write, list and delete", columns, map(life_of, (50_000, 500_000)))


def cold_reads(image, work):
    with open_image(image, Options()) as (chip, fs):
        before = chip.reads
        work(fs)
        fs.sync()
        return chip.reads - before


def touches():
    def rows():
        def write_at(offset):
            return cold_reads(image, lambda fs: fs.write(resolve(fs, "big").number, offset, b"changed"))

        for entries, size in ((1000, 40 << 20), (100_000, 4 << 30)):
            with fresh(size="8G", policy="fast") as (image, directory):
                with tncfs.mount(image, directory), open(directory / "big", "wb") as big:
                    for _ in range(size >> 20):
                        big.write(b"\1" * (1 << 20))
                    for number in range(entries):
                        os.mknod(directory / f"entry-{number}")
                lookup = cold_reads(image, lambda fs: resolve(fs, "entry-777"))
                yield entries, size >> 20, lookup, write_at(size // 2), write_at(1 << 40)

    columns = ["entries", "file MiB", "lookup", "write in the middle", "write at 1 TiB"]
    table("Pages read by one operation after a mount", columns, rows())


def main():
    for part in chosen(__doc__, [files, touches]):
        part()


if __name__ == "__main__":
    main()
