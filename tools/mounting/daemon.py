"""The process behind a mount: it starts, answers the control commands, and ends cleanly or by a power cut."""

import errno
import gc
import json
import logging
import os
import shutil
import signal
import sys
import syslog
from collections.abc import Callable
from typing import NoReturn

from compressors.support.parallel import cores
from flashsim import TEARS, Chip, Nand, PowerCut, is_mtd
from fsd.errors import refusal
from fsd.files.filesystem import Filesystem, Options

from ..base.errors import Error, NeedsSimulator, describe
from ..host.mounttable import mount_at, unmount
from ..inspecting.figures import survey
from ..opening.image import open_image
from .options import MountOptions

_log = logging.getLogger(__name__)


def fuse_problem() -> str | None:
    """Why this process cannot mount, if it cannot."""
    if not os.path.exists("/dev/fuse"):
        return "/dev/fuse is missing; run 'modprobe fuse', or start the container with --device /dev/fuse"
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        return "/dev/fuse is not open to this user; run 'sudo chmod 666 /dev/fuse'"
    if not shutil.which("fusermount3"):
        return "fusermount3 is missing; install the package fuse3"
    return None


def prepare_mountpoint(directory: str) -> str:
    if problem := fuse_problem():
        raise Error(problem)
    while mount := mount_at(directory):
        if not mount.is_dead:
            raise Error(
                f"{directory} is in use: {mount.image} is mounted there; run 'tncfs umount' on it first"
            )
        unmount(directory)
    if not os.path.isdir(directory):
        cause = "is not a directory" if os.path.lexists(directory) else "does not exist; create it first"
        raise Error(f"the mount point {directory} {cause}")
    return os.path.realpath(directory)


def serve_chip(
    chip: Nand, fs: Filesystem, name: str, directory: str, fuse_options: set[str], ready: Callable[[], None]
) -> None:
    """Serve until the unmount. `name` is what the mount table shows as the device."""
    import trio

    from fsd.fuse.server import MountError, serve

    async def control(command: str, uid: int) -> bytes:
        verb, *arguments = command.split(".")
        if verb == "pid":
            return b"%d" % os.getpid()
        if uid not in (0, os.getuid()):
            raise refusal(errno.EPERM)
        if verb == "sync":
            try:
                fs.sync()
            except OSError as error:  # a reply's error number could not say why
                return os.fsencode(describe(error))
        elif verb == "powercut" and len(arguments) == 2 and arguments[0].isdigit() and arguments[1] in TEARS:
            if not isinstance(chip, Chip):
                raise refusal(errno.EOPNOTSUPP)
            if not int(arguments[0]):
                chip.cut()
            chip.cut_after(int(arguments[0]), TEARS[TEARS.index(arguments[1])])
        elif verb == "info":
            fs.usage()
            steps = survey(chip, fs)
            try:
                while True:
                    next(steps)
                    await trio.lowlevel.checkpoint()
            except StopIteration as stop:
                return json.dumps(stop.value).encode()
        else:
            raise refusal(errno.ENODATA)
        return b""

    device = name.replace("\\", "\\\\").replace(",", "\\,")
    options = {*fuse_options, "subtype=tncfs", f"fsname={device}", "ro" if fs.store.frozen else "rw"}
    gc.freeze()  # start-up objects need not be searched again and again
    gc.set_threshold(20_000, 20, 50)
    try:
        serve(fs, directory, options, control, ready)
    except MountError as error:
        raise Error(f"cannot mount at {directory}: {error}") from None


def run(image: str, directory: str, options: MountOptions, ready: Callable[[], None] = lambda: None) -> None:
    """Mount, serve and unmount, in this process."""
    if options.cut_after and is_mtd(image):
        raise NeedsSimulator(image, "cut_after")
    directory = prepare_mountpoint(directory)
    if options.log:
        logging.getLogger().addHandler(logging.FileHandler(options.log))
    threads = cores() if options.threads is None else options.threads
    settings = Options(options.writable, options.policy, threads, store=options.store)
    try:
        with open_image(image, settings) as (chip, fs):
            if options.writable and (frozen := fs.store.frozen):
                _log.warning("%s is mounted read-only: %s", image, frozen.strerror)
            if options.cut_after and isinstance(chip, Chip):
                chip.cut_after(options.cut_after, options.tear)
            serve_chip(chip, fs, os.path.realpath(image), directory, options.fuse, ready)
            for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
                signal.signal(number, signal.SIG_IGN)  # the last commit is about to be written
    except PowerCut:
        _log.warning("the power of %s is cut", image)
        os.kill(os.getpid(), signal.SIGKILL)


def start(image: str, directory: str, options: MountOptions) -> None:
    """Run in the background. Returns once the mount is usable."""
    listening, telling = os.pipe()
    if child := os.fork():
        os.close(telling)
        with open(listening, "rb") as pipe:
            answer = pipe.read()
        if answer != b"\0":
            os.waitpid(child, 0)
            raise Error(os.fsdecode(answer) or "the daemon died while starting; mount with -f to see why")
        return
    os.close(listening)
    _be_daemon(image, directory, options, telling)


class _Syslog(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        syslog.syslog(syslog.LOG_WARNING, self.format(record).encode(errors="backslashreplace").decode())


def _be_daemon(image: str, directory: str, options: MountOptions, telling: int) -> NoReturn:
    started = False

    def ready() -> None:
        nonlocal started
        os.chdir("/")
        nothing = os.open(os.devnull, os.O_RDWR)
        for fd in range(3):
            os.dup2(nothing, fd)
        os.close(nothing)
        syslog.openlog("tncfs", syslog.LOG_PID, syslog.LOG_DAEMON)
        logging.getLogger().addHandler(_Syslog())
        started = True
        os.write(telling, b"\0")
        os.close(telling)

    status = 1
    try:
        os.setsid()
        run(image, directory, options, ready)
        status = 0
    except BaseException as error:
        if started:
            _log.exception("the daemon of %s failed", image)
        else:
            os.write(telling, os.fsencode(describe(error)))
    finally:
        sys.stderr.flush()
        os._exit(status)
