"""`make demo`: build an image of a tree, write to it, kill the daemon, and see what survived."""

import os
import random
import signal
import sys
import tempfile
import time
from pathlib import Path

from .base.errors import Error, describe
from .base.progress import progress_bars
from .base.text import format_size
from .building.build import mkfs
from .inspecting.checking import fsck
from .inspecting.overview import coder_table, info
from .mounting.context import mount
from .mounting.daemon import fuse_problem
from .opening import by_path

_SYNCED = {f"synced-{n}": random.Random(n).randbytes(3000 * n) + b"log line\n" * 500 for n in range(20)}


def _through_fuse(image: Path, directory: Path, expected: dict[str, bytes]) -> list[str]:
    with mount(image, directory) as mounted:
        for name, data in _SYNCED.items():
            with open(directory / name, "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        unfinished = os.open(directory / "unfinished", os.O_WRONLY | os.O_CREAT)
        os.write(unfinished, os.urandom(3 << 20))
        print(f"3. Mounted it, wrote and synced {len(_SYNCED)} files, and began another. Killing the daemon.")
        os.kill(mounted.pid, signal.SIGKILL)
    os.close(unfinished)
    with mount(image, directory):
        return [name for name, data in expected.items() if (directory / name).read_bytes() != data]


def _through_api(image: Path, expected: dict[str, bytes]) -> list[str]:
    with by_path.open(image) as opened:
        for name, data in _SYNCED.items():
            opened.write_bytes(name, data)
            opened.sync()
        opened.write_bytes("unfinished", os.urandom(3 << 20))
        print(f"3. Opened it, wrote and synced {len(_SYNCED)} files, and began another. Cutting the power.")
        opened.powercut()
    with by_path.open(image) as opened:
        return [name for name, data in expected.items() if opened.read_bytes(name) != data]


def demo(tree: Path, work: Path) -> None:
    files = [path for path in tree.rglob("*") if path.is_file() and not path.is_symlink()]
    expected = {str(path.relative_to(tree)): path.read_bytes() for path in files}
    print(f"1. The tree has {len(files)} files with {format_size(sum(map(len, expected.values())))}.")
    image, directory, start = work / "demo.img", work / "mnt", time.monotonic()
    with progress_bars() as progress:
        mkfs(image, tree, progress=progress)
    built = info(image)
    print(f"2. Built an image of {format_size(built['used_bytes'])} in {time.monotonic() - start:.1f} s.")
    expected |= _SYNCED
    if problem := fuse_problem():
        print(f"   No mount is possible ({problem}), so the rest goes through the Python API.")
        wrong = _through_api(image, expected)
    else:
        directory.mkdir()
        wrong = _through_fuse(image, directory, expected)
    if problems := wrong + [str(problem) for problem in fsck(image).problems]:
        raise Error(f"the image is wrong after the cut: {problems[0]}")
    print(f"4. Recovered it. All {len(expected)} files are whole, and fsck finds it clean.")
    print(f"5. Which coder won what:\n\n{coder_table(built)}")


if __name__ == "__main__":
    if len(sys.argv) != 2 or not os.path.isdir(sys.argv[1]):
        sys.exit("usage: python -m tncfs.demo TREE")
    try:
        with tempfile.TemporaryDirectory(prefix="tncfs-demo-") as scratch:
            demo(Path(sys.argv[1]), Path(scratch))
    except (Error, OSError) as error:
        sys.exit(f"tncfs: {describe(error)}")
