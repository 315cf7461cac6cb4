"""Who else uses a device. The kernel lets anyone write under UBI or a mounted filesystem, so we must look."""

import re
from pathlib import Path

from .abi import BLOCK_MAJOR

SYSFS = Path("/sys/class")
MOUNTS = Path("/proc/self/mountinfo")


def attribute(number: int, name: str) -> int:
    return int((SYSFS / f"mtd/mtd{number}" / name).read_text())


def containers(number: int) -> list[int]:
    """The devices that this one is a partition of."""
    names = (SYSFS / f"mtd/mtd{number}").resolve().parent.parts
    return [int(name[3:]) for name in names if re.fullmatch(r"mtd\d+", name)]


def kernel_user(number: int) -> str | None:
    """What in the kernel has some of this device's erase blocks, and how to end that."""

    def overlaps(other: int) -> bool:
        return other == number or other in containers(number) or number in containers(other)

    for file in SYSFS.glob("ubi/*/mtd_num"):
        if overlaps(other := int(file.read_text())):
            return f"attached to UBI as {file.parent.name}; run 'ubidetach -m {other}' first"
    # JFFS2 has the number of the block device too, even where that does not exist.
    for line in MOUNTS.read_text(errors="replace").splitlines():
        fields = line.split(" ")
        major, minor = map(int, fields[2].split(":"))
        if major == BLOCK_MAJOR and overlaps(minor):
            return f"mounted at {fields[4]} as {fields[fields.index('-') + 1]}; unmount that first"
    return None
