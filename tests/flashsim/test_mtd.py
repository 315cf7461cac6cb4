"""What needs no device. tests/kernel has the rest."""

import subprocess

import pytest

from flashsim import is_mtd
from flashsim.mtd import abi, users


def test_the_numbers_are_those_of_the_kernels_header(tmp_path):
    ours = {name: getattr(abi, name) for name in dir(abi) if name.startswith(("MEM", "ECC"))}
    for name in ("NANDFLASH", "MLCNANDFLASH", "WRITEABLE", "SLC_ON_MLC_EMULATION"):
        ours[f"MTD_{name}"] = getattr(abi, name)
    lines = ["#include <stddef.h>", "#include <sys/ioctl.h>", "#include <mtd/mtd-abi.h>"]
    for name, value in ours.items():
        check = f'_Static_assert({name} == {value}u, "{name}");'
        is_recent = name in ("MEMREAD", "MTD_SLC_ON_MLC_EMULATION")
        lines += [f"#ifdef {name}", check, "#endif"] if is_recent else [check]
    for name, _ in abi.Info._fields_:
        offset = getattr(abi.Info, name).offset
        lines.append(f'_Static_assert(offsetof(struct mtd_info_user, {name}) == {offset}, "{name}");')
    subprocess.run(["cc", "-fsyntax-only", "-x", "c", "-"], input="\n".join(lines), text=True, check=True)


def test_other_files_are_no_devices(tmp_path):
    assert not any(map(is_mtd, ["/dev/null", __file__, str(tmp_path), str(tmp_path / "missing")]))


@pytest.fixture
def system(tmp_path, monkeypatch):
    """mtd1 and mtd2 are partitions of mtd0, and mtd3 is another chip."""
    (tmp_path / "class/mtd").mkdir(parents=True)
    for place in ("mtd0", "mtd0/mtd1", "mtd0/mtd2", "mtd3"):
        folder = tmp_path / "devices/mtd" / place
        folder.mkdir(parents=True)
        (tmp_path / "class/mtd" / folder.name).symlink_to(folder)
    (tmp_path / "mountinfo").write_text("20 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw\n")
    monkeypatch.setattr(users, "SYSFS", tmp_path / "class")
    monkeypatch.setattr(users, "MOUNTS", tmp_path / "mountinfo")
    return tmp_path


def in_use():
    return [number for number in range(4) if users.kernel_user(number)]


def test_a_used_partition_makes_its_whole_chip_used(system):
    assert in_use() == []
    (system / "class/ubi/ubi0").mkdir(parents=True)
    (system / "class/ubi/ubi0/mtd_num").write_text("1\n")
    assert in_use() == [0, 1]
    assert "ubidetach -m 1" in users.kernel_user(0)


def test_a_mounted_chip_makes_its_partitions_used(system):
    (system / "mountinfo").write_text("21 20 31:0 / /data ro shared:2 master:3 - squashfs /dev/root ro\n")
    assert in_use() == [0, 1, 2]
    assert "mounted at /data as squashfs" in users.kernel_user(2)
