"""For scenarios in the amd64 guest. Python takes seconds to start there, so commands fork from one."""

import fcntl
import os
import re
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.kernel.guest import NANDSIM

DEVICE = "/dev/mtd0"
# The guest sees the host's files, so no fixed name is sure to be free.
TMP, MNT = Path(tempfile.mkdtemp()), Path(tempfile.mkdtemp())
PAGE, BLOCK = 2048, 128 << 10
_SPARE = 64
_MTDFILEMODE, _RAW = 0x4D13, 3


def sh(command):
    done = subprocess.run(command, shell=True, capture_output=True)
    assert not done.returncode, (command, done.stderr)
    return done.stdout


def tncfs(*arguments, status=0):
    """The command's output; its error message if it is to fail."""
    from tncfs import cli

    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
        sys.stdout.flush()
        if not (child := os.fork()):
            os.dup2(output.fileno(), 1)
            os.dup2(errors.fileno(), 2)
            sys.argv = ["tncfs", *map(str, arguments)]
            try:
                cli.main()
            except SystemExit as stop:
                os._exit(stop.code)
            finally:
                os._exit(99)
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        printed, complaint = (os.pread(file.fileno(), 1 << 24, 0) for file in (output, errors))
    assert code == status, (arguments, code, printed[-500:], complaint)
    return complaint.decode() if status else printed


def refused(why, *arguments, status=1):
    message = tncfs(*arguments, status=status)
    assert why in message and message.count("\n") == 1, message


@contextmanager
def mounted(device=DEVICE, *options):
    tncfs("mount", device, MNT, *options)
    try:
        yield MNT
    finally:
        tncfs("umount", MNT)


def nandsim(options):
    return driver(f"{NANDSIM} {options}")


@contextmanager
def driver(modprobe):
    sh(modprobe)
    try:
        yield
    finally:
        sh(f"rmmod {modprobe.split()[1]}")


def flip(page, counts):
    """Clear so many bits in each 512-byte ECC step of a page, behind the ECC's back."""
    with open(DEVICE, "rb", buffering=0) as device:
        fcntl.ioctl(device, _MTDFILEMODE, _RAW)
        data = bytearray(os.pread(device.fileno(), PAGE, page * PAGE))
    for step, count in enumerate(counts):
        for at in [at for at in range(step * 512, step * 512 + 512) if data[at]][:count]:
            data[at] &= data[at] - 1
    (TMP / "page").write_bytes(data + b"\xff" * _SPARE)
    sh(f"nandwrite -q --noecc --oob -s {page * PAGE} {DEVICE} {TMP}/page")


def pages_holding(data):
    return [match.start() // PAGE for match in re.finditer(re.escape(data), Path(DEVICE).read_bytes())]


def counter(name):
    return int(Path("/sys/class/mtd/mtd0", name).read_text())


def same_tree(one, other):
    sh(f"diff -r --no-dereference {one} {other}")
