"""tncfs on the kernel's nandsim and mtdram. One guest runs all of scenarios.py, since it is slow to start."""

import compileall
import random
import shutil
import sys

import pytest
import tncfs

from tests.kernel import guest, machines


def prepare(folder):
    (folder / "tree/etc").mkdir(parents=True)
    (folder / "tree/etc/text").write_text("".join(f"line {number}\n" for number in range(3000)))
    (folder / "tree/noise").write_bytes(random.Random(0).randbytes(700_000))
    (folder / "tree/link").symlink_to("etc/text")
    tncfs.mkfs(folder / "root.img", folder / "tree", size="min", coders=["zlib"])
    machines.host(sys.executable, "-m", "tncfs", "flash", "export", folder / "root.img", folder / "root.bin")
    for package in ("compressors", "flashsim", "fsd", "tools"):  # the guest would take ten times as long
        compileall.compile_dir(machines.CHECKOUT / package, quiet=1)
    machines.host("make", "-s", "-C", machines.CHECKOUT, "reader")
    shutil.copy(machines.CHECKOUT / "build/tncfs-reader", folder)


@pytest.mark.timeout(600)
def test_the_scenarios(tmp_path):
    prepare(tmp_path)
    output = guest.run_amd64("python -m tests.kernel.device.scenarios", tmp_path, seconds=540)
    print(output)
    assert "kills_on_a_failing_chip_lose_nothing passed" in output
