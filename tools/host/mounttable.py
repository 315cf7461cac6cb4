"""Mounted volumes, seen from outside the daemon: finding them, asking them and unmounting them."""

import errno
import os
import re
import subprocess
from contextlib import suppress
from typing import NamedTuple

from flashsim import TEARS, ImageBusy, Tear, is_mtd
from flashsim.imagefile import lock

from ..base import arguments
from ..base.errors import Error, NeedsSimulator

_FLUSH_WAIT = 600  # seconds


class Mount(NamedTuple):
    image: str
    directory: str
    writable: bool

    @property
    def is_dead(self) -> bool:
        try:
            os.statvfs(self.directory)
        except OSError as error:
            return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
        return False

    def ask(self, command: str) -> bytes:
        try:
            return os.getxattr(self.directory, f"system.tncfs.{command}")
        except OSError as error:
            if error.errno in (errno.ENOTCONN, errno.ECONNABORTED):
                raise DeadMount(f"the daemon of {self.directory} is gone; run 'tncfs umount' on it") from None
            raise


class DeadMount(Error):
    pass


def _unescape(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda match: bytes([int(match[1], 8)]), field))


def mounts() -> list[Mount]:
    """Newest first."""
    try:
        with open("/proc/self/mounts", "rb") as table:
            rows = [line.split(b" ") for line in table]
    except FileNotFoundError:
        return []
    ours = [row for row in reversed(rows) if row[2] == b"fuse.tncfs"]
    return [Mount(_unescape(row[0]), _unescape(row[1]), row[3].startswith(b"rw")) for row in ours]


def mount_at(directory: str) -> Mount | None:
    path = os.path.realpath(directory)
    return next((mount for mount in mounts() if mount.directory == path), None)


def mount_of(image: str) -> Mount | None:
    path = os.path.realpath(image)
    return next((mount for mount in mounts() if mount.image == path and not mount.is_dead), None)


def require_mount(directory: str) -> Mount:
    mount = mount_at(directory)
    if mount is None:
        raise Error(f"{directory} is not a tncfs mount point")
    return mount


def refuse_if_mounted(image: str, *, for_writing: bool = True) -> None:
    if (mount := mount_of(image)) and (for_writing or mount.writable):
        raise Error(f"{image} is in use, mounted at {mount.directory}; run 'tncfs umount' on that first")


def unmount(directory: str, *, lazy: bool = False) -> None:
    """Returns once everything is on flash and the image is free. Also clears a dead mount."""
    mount = mount_at(directory) or mount_of(directory) or require_mount(directory)
    failure: str | None = None
    try:
        failure = os.fsdecode(mount.ask("sync"))
    except DeadMount:
        lazy = True  # whoever still sits in it has nothing to lose
    except PermissionError:
        pass  # root may unmount a private mount, but not talk to it
    except OSError as error:
        failure = error.strerror
    command = ["fusermount3", "-uz" if lazy else "-u", "--", mount.directory]
    try:
        result = subprocess.run(command, capture_output=True, text=True, env={**os.environ, "LC_ALL": "C"})
    except FileNotFoundError:
        raise Error("fusermount3 is missing; install the package fuse3") from None
    if result.returncode and mount in mounts():
        if "busy" in result.stderr:
            raise Error(f"{directory} is busy; close the files in it and leave its directories, then retry")
        raise Error(f"cannot unmount {directory}: {' '.join(result.stderr.split())}")
    if mount.writable and not mount_of(mount.image):
        _wait_until_free(mount.image)
    if failure:
        raise Error(f"{directory} is unmounted, but its last changes could not be written: {failure}")


def check_cut(after: int, tear: str) -> Tear:
    if arguments.integer("after", after) < 0 or tear not in TEARS:
        raise ValueError(f"a cut needs a count of 0 or more and a tear among {', '.join(TEARS)}")
    return TEARS[TEARS.index(tear)]


def powercut(directory: str, after: int = 0, tear: str = "clean") -> None:
    """Cut the power now, or during the `after`-th program or erase from now."""
    check_cut(after, tear)
    mount = require_mount(directory)
    if is_mtd(mount.image):
        raise NeedsSimulator(mount.image, "a power cut")
    mount.ask("pid")  # a mount that is dead already is an error
    if after:
        mount.ask(f"powercut.{after:d}.{tear}")
        return
    with suppress(DeadMount):
        mount.ask(f"powercut.0.{tear}")
    if mount.writable:
        _wait_until_free(mount.image)


def _wait_until_free(image: str) -> None:
    try:
        with open(image, "rb") as file:
            lock(file.fileno(), image, exclusive=False, wait=_FLUSH_WAIT)
    except (FileNotFoundError, PermissionError):
        pass  # it was synced before, so nothing is at stake
    except ImageBusy as error:
        raise Error(str(error)) from None
