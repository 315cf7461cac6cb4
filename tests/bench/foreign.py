"""Reading UBI and JFFS2 images beside ubi_reader and jefferson, and the memory that a large dump takes."""

import compileall
import os
import shutil
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from tests.bench.harness import chosen, corpus, shell, table, workspace

_UBI = """
mkfs.ubifs -m 2048 -e 126976 -c 9000 -x "$2" -r "$1" -o fs.ubifs
printf '[a]\\nmode=ubi\\nvol_id=0\\nvol_name=rootfs\\nvol_flags=autoresize\\nimage=fs.ubifs\\n' >ubi.cfg
ubinize -p 128KiB -m 2048 -o image ubi.cfg >/dev/null
rm fs.ubifs
"""
_JFFS2 = 'mkfs.jffs2 -n -e 128KiB -m "$2" -r "$1" -o image'
_RUNS = 5


def _make(script, tree, compression, folder):
    shell(f"PATH=$PATH:/usr/sbin\n{script}", tree, compression, cwd=folder)
    return folder / "image"


def _measure(*command):
    """Seconds on the clock, and megabytes resident at most."""
    started = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    assert process.returncode == 0, command
    return time.perf_counter() - started, usage.ru_maxrss * 1024 / 1e6


def extract():
    for package in "tools", "fsd", "flashsim", "compressors":  # as pip has done for the peers
        compileall.compile_dir(Path(__file__).parents[2] / package, quiet=1)
    rows = []
    for name, script, compression, peer in [
        ("UBI, lzo", _UBI, "lzo", ("ubireader_extract_files", "-k", "-o")),
        ("UBI, zlib", _UBI, "zlib", ("ubireader_extract_files", "-k", "-o")),
        ("JFFS2, zlib", _JFFS2, "priority", ("jefferson", "-d")),
    ]:
        with workspace() as work:
            image, out = _make(script, corpus("armel"), compression, work), work / "out"
            seconds = [], []
            for _ in range(_RUNS):
                for times, command in zip(
                    seconds, [("tncfs", "extract", image, out), (*peer, out, image)], strict=True
                ):
                    times.append(_measure(*command)[0])
                    shutil.rmtree(out)
            rows.append([name, *(f"{statistics.median(times):.2f}" for times in seconds), peer[0]])
    table(f"Extracting armel: seconds, the median of {_RUNS}", ["image", "tncfs", "peer", "which is"], rows)


def memory():
    rows = []
    with tempfile.TemporaryDirectory(prefix="tncfs-bench-") as name:
        work, tree = Path(name), Path(name, "tree")
        tree.mkdir()
        for number in range(24):
            shell('cp -a "$1" "$2"', corpus("armel"), tree / f"copy{number}")
        for number in range(60_000):
            (tree / str(number // 200)).mkdir(exist_ok=True)
            (tree / str(number // 200) / f"small{number}").write_bytes(b"%09d\n" % number * 220)
        for kind, script in ("UBI", _UBI), ("JFFS2", _JFFS2):
            image = _make(script, tree, "none", work)
            seconds, megabytes = _measure("tncfs", "extract", image, "-")
            rows.append([kind, image.stat().st_size >> 20, f"{megabytes:.0f}", f"{seconds:.0f}"])
    table("Extracting 80,000 files to a tar stream", ["image", "MiB", "resident MB", "seconds"], rows)


if __name__ == "__main__":
    for part in chosen(__doc__, [extract, memory]):
        part()
