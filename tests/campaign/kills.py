"""Kills the daemon of one real mount again and again under a writer: python -m tests.campaign.kills

After each kill the next mount must hold a prefix of the writer's operations that has its last fsync, and
fsck must find the image clean. The chip is small and half full, so that garbage collection is at work.
"""

import argparse
import errno
import os
import random
import shutil
import signal
import stat
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import tncfs
from tncfs.crash.selftest.history import Broken, find
from tncfs.crash.selftest.oracle import EMPTY, MODES, Op, Seen
from tncfs.crash.selftest.workloads import random_op

from flashsim import TEARS

KINDS = {
    "create": 10, "mkdir": 2, "symlink": 1, "link": 2, "unlink": 5, "rmdir": 3, "rename": 6, "write": 60,
    "truncate": 6, "chmod": 1, "setxattr": 2, "removexattr": 2, "fsync": 15, "statfs": 2,
}  # fmt: skip
KILLS = ["kill -9", "powercut", *(f"powercut --after, {tear}" for tear in TEARS)]
GONE = (errno.ENOTCONN, errno.ECONNABORTED)
BALLAST = 1 << 20
UNJUDGED = ((0, 0), 0, 0, 0)  # owner and times: through a mount they are the caller's and the clock's


def perform(root, op):
    path, other = root / op.path, root / op.other
    if op.kind in ("create", "write", "fsync"):
        flags = {"create": os.O_CREAT | os.O_EXCL | os.O_WRONLY, "write": os.O_WRONLY, "fsync": os.O_RDONLY}
        fd = os.open(path, flags[op.kind], stat.S_IMODE(MODES["create"]))
        try:
            if op.kind == "fsync":
                os.fsync(fd)
            done = 0
            while done < len(op.data):
                done += os.pwrite(fd, op.data[done:], op.number + done)
        finally:
            with suppress(OSError):  # a kill at this point takes nothing back
                os.close(fd)
        return
    {
        "mkdir": lambda: path.mkdir(stat.S_IMODE(MODES["mkdir"])),
        "symlink": lambda: path.symlink_to(op.data.decode()),
        "link": lambda: os.link(path, other),
        "unlink": path.unlink,
        "rmdir": path.rmdir,
        "rename": lambda: path.rename(other),
        "truncate": lambda: os.truncate(path, op.number),
        "chmod": lambda: path.chmod(op.number),
        "setxattr": lambda: os.setxattr(path, op.other, op.data),
        "removexattr": lambda: os.removexattr(path, op.other),
        "statfs": lambda: os.statvfs(root),
    }[op.kind]()


def view(root):
    paths = sorted(
        os.path.relpath(os.path.join(folder, name), root)
        for folder, folders, files in os.walk(root)
        for name in folders + files
    )
    seen, first_names = {}, {}
    for name in paths:
        path, status = root / name, (root / name).lstat()
        content, xattrs = b"", ()
        if stat.S_ISLNK(status.st_mode):
            content = os.fsencode(os.readlink(path))
        else:
            content = path.read_bytes() if stat.S_ISREG(status.st_mode) else b""
            xattrs = tuple((key, os.getxattr(path, key)) for key in sorted(os.listxattr(path)))
        first_name = first_names.setdefault(status.st_ino, name)
        seen[name] = Seen(status.st_mode, status.st_nlink, first_name, content, xattrs, *UNJUDGED)
    return seen


def write_until_killed(root, tree, rng, totals):
    """Returns the trees that the next mount may hold."""
    trees, unsynced = [tree], 0
    try:
        while True:
            op = random_op(trees[-1], rng, KINDS)
            op = op._replace(number=0) if op.kind in MODES else op  # the owner
            trees += list(trees[-1].after(op))
            perform(root, op)
            totals["operations"] += 1
            unsynced += len(op.data) * (op.kind == "write")
            if op == Op("fsync"):
                totals.update({"fsyncs": 1, "fsynced bytes": unsynced})
                trees, unsynced = trees[-1:], 0
    except OSError as error:
        if error.errno not in GONE:
            raise
    return trees


def arm(mount, kill, rng):
    """Returns a thread that ends once it has done its part."""
    actions = {"kill -9": lambda: os.kill(mount.pid, signal.SIGKILL), "powercut": mount.powercut}
    if kill not in actions:
        mount.powercut(rng.randint(1, 400), kill.split()[-1])
    timer = threading.Timer(rng.uniform(0, 0.4) * (kill in actions), actions.get(kill, lambda: None))
    timer.start()
    return timer


def run(directory, rounds, seed=0):
    """Raises Broken if a round loses anything. Returns what was done."""
    rng, totals = random.Random(seed), Counter()
    image, mountpoint, ballast = directory / "kills.img", directory / "mnt", rng.randbytes(BALLAST)
    mountpoint.mkdir()
    tncfs.mkfs(image, size="4M", erase_size="32K", bad_blocks=2, seed=seed)
    with tncfs.open(image) as volume:
        volume.write_bytes("ballast", ballast)
        volume.mkdir("work")
    allowed, kill, umask = [EMPTY], "mkfs", os.umask(0)
    try:
        for number in range(rounds + 1):
            if problems := tncfs.fsck(image).problems:
                raise Broken(f"fsck finds: {problems[0]}")
            with tncfs.mount(image, mountpoint) as mount:
                tree = find(allowed, view(mount.path / "work"))
                if (mount.path / "ballast").read_bytes() != ballast:
                    raise Broken("a file that nobody wrote to has changed")
                if number < rounds:
                    kill = KILLS[number % len(KILLS)]
                    timer = arm(mount, kill, rng)
                    try:
                        allowed = write_until_killed(mount.path / "work", tree, rng, totals)
                    finally:
                        timer.cancel()
                        timer.join()
                    totals[kill] += 1
    except Broken as broken:
        raise Broken(f"after round {number} ({kill}): {broken}") from None
    finally:
        os.umask(umask)
    totals["blocks erased"] = tncfs.info(image)["flash"]["blocks_erased"]
    return totals


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    arguments, started = parser.parse_args(), time.monotonic()
    if arguments.rounds < 1 or arguments.seed < 0:
        parser.error("give 1 round or more, and a seed of 0 or more")
    with tempfile.TemporaryDirectory(prefix="tncfs-kills-") as directory:
        try:
            totals = run(Path(directory), arguments.rounds, arguments.seed)
        except Broken as broken:
            kept = Path(directory, "kills.img")
            sys.exit(f"{broken}; the image is in {shutil.copy(kept, Path.cwd())}")
        except tncfs.Error as error:
            sys.exit(str(error))
    print("| | count |\n|---|---|")
    for name, count in totals.items():
        print(f"| {name} | {count:,} |")
    print(f"\n{arguments.rounds} rounds in {time.monotonic() - started:.0f} s lost no fsynced byte.")


if __name__ == "__main__":
    main()
