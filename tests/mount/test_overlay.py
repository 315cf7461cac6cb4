"""A mount as the upper layer of overlayfs."""

import errno
import os
import stat
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest
import tncfs

from tests.mount.support import renameat2
from tests.tools.tree.trees import CAP_NET_RAW, needs_root

pytestmark = needs_root

LOWER = {"conf": "old", "doomed": "here", "first": "moves", "folder/inner": "hidden"}
STEPS = [
    ("chmod 600 conf", {}),
    ("printf er >>conf", {"conf": "older"}),
    ("rm doomed", {"doomed": None}),
    ("mv first second", {"first": None, "second": "moves"}),
    ("mv second conf", {"second": None, "conf": "moves"}),
    ("rm -r folder; mkdir folder", {"folder/inner": None}),
]


@contextmanager
def overlay(work):
    if (
        "overlay" not in Path("/proc/filesystems").read_text()
        and subprocess.run(["modprobe", "overlay"]).returncode
    ):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("the kernel has no overlayfs")
    for name in ("mnt/upper", "mnt/work", "top"):
        (work / name).mkdir(exist_ok=True)
    layers = "lowerdir=lower,upperdir=mnt/upper,workdir=mnt/work"
    subprocess.run(["mount", "-t", "overlay", "-o", layers, "overlay", "top"], cwd=work, check=True)
    try:
        yield work / "top"
    finally:
        subprocess.run(["umount", "top"], cwd=work, check=True)


def files(top):
    return {str(path.relative_to(top)): path.read_text() for path in top.rglob("*") if path.is_file()}


def test_a_whiteout_takes_the_old_name(mnt):
    for name in "ab":
        (mnt / name).write_text(name)
    assert renameat2(mnt / "a", mnt / "b", 4 | 1) == errno.EEXIST
    assert renameat2(mnt / "a", mnt / "b", 4) == 0
    left = (mnt / "a").lstat()
    assert (left.st_mode, left.st_rdev, (mnt / "b").read_text()) == (stat.S_IFCHR, 0, "a")


def test_copy_up_keeps_a_setuid_bit_and_a_users_change_drops_it(mnt, tmp_path):
    (tmp_path / "lower").mkdir()
    for name in ("touched", "written", "emptied", "capable", "roots"):
        (tmp_path / "lower" / name).write_text("code")
        (tmp_path / "lower" / name).chmod(0o6777)
    for name in ("capable", "roots"):
        os.setxattr(tmp_path / "lower" / name, "security.capability", CAP_NET_RAW)
    with overlay(tmp_path) as top:
        os.utime(top / "touched")
        for user, script in [(1234, "echo >>written; : >emptied; echo >>capable"), (0, "echo >>roots")]:
            subprocess.run(["sh", "-ec", script], cwd=top, user=user, check=True)
    modes = {path.name: path.stat().st_mode & 0o7777 for path in (mnt / "upper").iterdir()}
    assert modes == {"touched": 0o6777, "written": 0o777, "emptied": 0o777, "capable": 0o777, "roots": 0o6777}


def test_copy_up_delete_and_rename_across_cuts(image, tmp_path):
    for name, text in LOWER.items():
        (tmp_path / "lower" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "lower" / name).write_text(text)
    states = [LOWER]
    for _, changes in STEPS:
        states.append({name: text for name, text in (states[-1] | changes).items() if text})
    script = "".join(f"{step}; echo\n" for step, _ in STEPS)
    reached = set()
    for after in [*range(2, 32, 5), 10_000]:
        tncfs.mkfs(image, size="8M", force=True)
        with tncfs.mount(image, tmp_path / "mnt", "sync") as mounted, overlay(tmp_path) as top:
            mounted.powercut(after, ["torn", "unstable"][after % 2])
            done = len(subprocess.run(["sh", "-ec", script], cwd=top, capture_output=True).stdout)
            if done == len(STEPS):
                mounted.powercut()
        with tncfs.mount(image, tmp_path / "mnt"), overlay(tmp_path) as top:
            assert files(top) in states[done : done + 2], after
        assert tncfs.fsck(image).clean
        reached.add(done)
        if done == len(STEPS):
            break
    assert len(reached) >= 4 and len(STEPS) in reached
