"""Counts the erases that a real UBIFS or JFFS2 makes for each run of a workload.

The guest has a clock of its own, so the host's load changes nothing, and an idle second takes a millisecond.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from tests.kernel import guest, machines

DRIVER = Path(__file__).with_name("driver.c")

# The seconds between two runs. The models may be changed to fit TUNING, and HELD_OUT judges them.
TUNING = {
    "log-fsync": 60,
    "log-unsynced": 60,
    "reading-fsync": 10,
    "replace-fsync": 10,
    "state-unsynced": 7,
    "table-blocks": 30,
    "sqlite-delete": 30,
    "sqlite-persist": 30,
    "cache-files": 60,
    "log-dsync": 6,
    "reading-unsynced": 4,
    "replace-sync": 2,
    "rewrite-unsynced": 45,
    "counter-fsync": 0.5,
    "table-records": 30,
    "sqlite-truncate": 10,
    "sqlite-wal": 10,
    "spool-files": 3,
    "ring-sync": 0.7,
    "export-unsynced": 3,
}
HELD_OUT = {
    "syslog-unsynced": 5,
    "settings-backup": 20,
    "accounts-fsync": 20,
    "sqlite-queue": 15,
    "tiles-unsynced": 25,
    "audit-fdatasync": 15,
    "rrd-unsynced": 10,
    "sqlite-wal-normal": 20,
    "snapshot-unsynced": 50,
    "maildir-fsync": 8,
    "sqlite-batch": 5,
    "status-unsynced": 1,
    "slots-fdatasync": 2,
    "sqlite-unsynced": 6,
    "events-osync": 1.5,
    "segment-fsync": 40,
    "keys-sync": 30,
    "trace-unsynced": 12,
    "leases-fsync": 5,
    "sqlite-blobs": 12,
}
EVERY = TUNING | HELD_OUT
# An unsynced workload is idle for hours, so for tuning its interval and the write-back timers are cut by this
# factor. The held-out workloads have the real timers.
_SPEEDUP = 10


class Chip(NamedTuple):
    page_size: int
    erase_size: int
    blocks: int
    id_bytes: str
    mixing_passes: int  # over the chip, for a full JFFS2; more would be better, but each takes 10 s

    @property
    def size(self):
        return self.blocks * self.erase_size


CHIPS = {
    "8M": Chip(2048, 128 << 10, 64, "0x20,0xa1,0x00,0x15", 5),
    "4M": Chip(512, 16 << 10, 256, "0x20,0x33", 8),
}


class Case(NamedTuple):
    filesystem: str
    chip: str
    percent: int  # of the volume that is in use, as df shows it; 0 for no static files
    workload: str
    compressor: str = "lzo"

    def __str__(self):
        return "_".join(map(str, self))

    @property
    def is_full_jffs2(self):
        """It takes passes to spread garbage among its static data, and its collector needs idle time."""
        return self.filesystem == "jffs2" and self.percent > 0

    @property
    def erases(self):
        """That are counted."""
        blocks = CHIPS[self.chip].blocks
        if self.is_full_jffs2:
            return CHIPS[self.chip].mixing_passes * blocks
        return 2 * blocks if self.percent else 3 * blocks // 2


class Count(NamedTuple):
    static_files: int
    erases_per_run: float

    @classmethod
    def parse(cls, line):
        """The slope of erases over runs. The first half of the erases only writes the chip through."""
        files, *marks = line.split()
        runs, erases = np.array([mark.split(":") for mark in marks], dtype=float).T
        steady = erases >= erases[-1] / 2
        return cls(int(files), float(np.polyfit(runs[steady], erases[steady], 1)[0]))


def build_driver(program, arch):
    tree = machines.fetch(arch, "libsqlite3-dev")
    sqlite = ("-isystem", tree / "usr/include", next(tree.glob("usr/lib/*/libsqlite3.a")), "-lm")
    if arch == "armhf":
        guest.compile_arm(DRIVER, program, *sqlite)
    else:
        machines.host("gcc", "-O2", "-o", program, DRIVER, *sqlite)


def count(cases, folder):
    """The kernel's count for each case. `folder` keeps the counts, and one boot makes those that it lacks."""
    if missing := [case for case in cases if not (folder / str(case)).exists()]:
        build_driver(folder / "driver-arm", "armhf")
        script = "\n".join([_PROLOGUE, *map(_script, missing)])
        guest.run_arm(script, folder, seconds=600 * len(missing), own_clock=True)
    return [Count.parse((folder / str(case)).read_text()) for case in cases]


_PROLOGUE = """
cp driver-arm /tmp/driver
modprobe -a deflate lzo zstd ubi ubifs jffs2
mount -t debugfs none /sys/kernel/debug
echo 'p:er mtd_erase' >/sys/kernel/debug/tracing/kprobe_events
echo 1 >/sys/kernel/debug/tracing/events/kprobes/er/enable
"""


def _script(case):
    chip = CHIPS[case.chip]
    lines = [f"modprobe nandsim id_bytes={chip.id_bytes} overridesize={chip.blocks.bit_length() - 1}"]
    if case.filesystem == "ubifs":
        # Without sub-pages, as on SPI NAND. The first mount formats the volume.
        lines += [f"ubiattach -m 0 -O {chip.page_size}", "ubimkvol /dev/ubi0 -N data -m"]
        lines += [f"mount -t ubifs -o compr={case.compressor} ubi0:data /mnt"]
    else:
        lines += [f"mount -t jffs2 -o compr={case.compressor} mtd0 /mnt"]
    is_idle = case.workload in TUNING and case.workload.endswith("-unsynced")
    speedup = _SPEEDUP if is_idle and not case.is_full_jffs2 else 1
    for timer, centiseconds in ("writeback", 500), ("expire", 3000):
        lines += [f"echo {centiseconds // speedup} >/proc/sys/vm/dirty_{timer}_centisecs"]
    arguments = f"{case.workload} {case.percent} {EVERY[case.workload] * 1000 / speedup:.0f} {case.erases}"
    lines += [f"(cd /mnt; /tmp/driver count {arguments}) >/tmp/count", f"cp /tmp/count {case}", "umount /mnt"]
    if case.filesystem == "ubifs":
        lines += ["ubidetach -m 0"]
    return "\n".join([*lines, "rmmod nandsim"])
