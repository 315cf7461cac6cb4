import ctypes
import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress

import tncfs

libc = ctypes.CDLL(None, use_errno=True)


def content(image, name):
    with tncfs.open(image, writable=False) as volume:
        return volume.read_bytes(name)


def on_flash(image, name):
    """What a cut would leave of a file now, without a word to the daemon."""
    copy = shutil.copy(image, image.with_name("copy.img"))
    with suppress(OSError, tncfs.Error):
        return content(copy, name)


def wait_for(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def write_synced(path, data):
    with open(path, "wb", buffering=0) as file:
        while data:
            data = data[file.write(data) :]
        os.fsync(file.fileno())


def renameat2(source, target, flags):
    return ctypes.get_errno() if libc.renameat2(-100, bytes(source), -100, bytes(target), flags) else 0


def mount_altered(image, prelude, options="", **more):
    """Mount at `mnt` beside the image, with `log` there too. The daemon first runs some Python."""
    script = f"if True:\n{prelude}\nfrom tncfs.cli import main\nmain()"
    options += f",log={image.with_name('log')}"
    command = [sys.executable, "-c", script, "mount", image, image.with_name("mnt"), "-o", options]
    return subprocess.run(command, **{"check": True, **more})
