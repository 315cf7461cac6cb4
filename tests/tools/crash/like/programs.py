"""Small programs, such as "create t; write t 0 5000; rename t conf", recorded without a mount.

The verbs in NUDGES do nothing here. On a real kernel they stand for what the rest of a system does.
"""

import os
import random
import stat
from functools import cache
from typing import NamedTuple

from tncfs.crash.like.calls import Run
from tncfs.crash.like.recorder import Recorder
from tncfs.crash.volumes import empty_volume

from flashsim import Geometry
from fsd.files import events
from fsd.files.filesystem import Filesystem, Options
from fsd.files.namespace import EXCHANGE
from fsd.files.records import BLOCK, ROOT

NUDGES = ("sleep", "writeback", "neighbour")


class Program(NamedTuple):
    setup: str
    steps: str


class Entry(NamedTuple):
    mode: int
    owner: int
    content: bytes  # or a symlink's target
    xattrs: tuple
    first_name: str


def lines(text):
    return [line.split() for line in text.split(";") if line.strip()]


def data_of(step, place):
    """What a write writes: its own bytes, none of them zero. Most compress well, those of "noise" never."""
    rng, length = random.Random(f"{place} {step}"), int(step[3])
    period = rng.choice([7, 61, 61, 300, 300, length])
    motif = rng.randbytes(length if step[1] == "noise" else period).replace(b"\0", b"x")
    return (motif * (length // len(motif) + 1))[:length]


def find(fs, path):
    number = ROOT
    for name in [] if path == "." else path.split("/"):
        if not (inode := fs.inode(number).is_directory and fs.names.lookup(number, name.encode())):
            raise FileNotFoundError(path)
        number = inode.number
    return number


def perform(fs, step, place):
    verb, *words = step

    def at(index):
        return find(fs, os.path.dirname(words[index]) or "."), os.path.basename(words[index]).encode()

    if verb in ("create", "mkdir"):
        fs.names.create(*at(0), stat.S_IFREG | 0o644 if verb == "create" else stat.S_IFDIR | 0o755)
    elif verb == "symlink":
        fs.names.create(*at(0), stat.S_IFLNK | 0o777, target=words[1].encode())
    elif verb == "link":
        fs.names.link(find(fs, words[0]), *at(1))
    elif verb in ("unlink", "rmdir"):
        fs.names.remove(*at(0), is_directory=verb == "rmdir")
    elif verb in ("rename", "exchange"):
        fs.names.rename(*at(0), *at(1), EXCHANGE * (verb == "exchange"))
    elif verb == "write":
        fs.write(find(fs, words[0]), int(words[1]), data_of(step, place))
    elif verb in ("truncate", "chmod", "chown"):
        field = {"truncate": "size", "chmod": "mode", "chown": "uid"}[verb]
        fs.update(find(fs, words[0]), **{field: int(words[1], 0)})
    elif verb in ("setxattr", "removexattr"):
        fs.set_xattr(find(fs, words[0]), words[1].encode(), words[2].encode() if words[2:] else None)
    elif verb in ("fsync", "fdatasync", "sync"):
        event = events.Synced(find(fs, words[0]) if words else None, verb == "fdatasync")
        fs.watcher and fs.watcher(event)
    else:
        assert verb in NUDGES, verb


@cache
def _empty():
    return empty_volume(Geometry(16 << 20, 2048, 128 << 10))


def start_of(program):
    fs = Filesystem.open(chip := _empty().snapshot())
    for index, step in enumerate(lines(program.setup)):
        perform(fs, step, -1 - index)
    fs.close()
    return chip


def record(program):
    """The run, and how many calls it has made after each step."""
    chip, calls, ends = start_of(program), [], []
    recorder = Recorder(Filesystem.open(chip.snapshot(), Options(writable=False)))
    fs = Filesystem.open(chip, Options(watcher=lambda event: calls.extend(recorder.calls(fs, event, 0))))
    for index, step in enumerate(lines(program.steps)):
        perform(fs, step, index)
        ends.append(len(calls))
    return Run(recorder.start, calls, 0), ends


def files_of_volume(fs):
    found, first, places = {}, {}, [("", ROOT)]
    for path, number in places:
        inode = fs.inode(number)
        content = fs.read(number, 0, inode.size) if inode.is_regular else b""
        content = fs.readlink(number) if stat.S_ISLNK(inode.mode) else content
        xattrs = tuple(sorted(fs.xattrs(number).items()))
        found[path] = Entry(inode.mode, inode.uid, content, xattrs, first.setdefault(number, path))
        if inode.is_directory:
            entries = sorted((entry.name.decode(), entry.number) for entry, _ in fs.entries(number))
            places += [(os.path.join(path, name), child) for name, child in entries]
    return found


def files_of_tree(tree):
    """Only those that the run has touched."""
    found, first = {}, {}
    for path, number in tree.walk():
        file, name = tree[number], path.decode()
        assert not file.inherited
        blocks = (file.blocks.get(at, b"").ljust(BLOCK, b"\0") for at in range(-(-file.size // BLOCK)))
        content, xattrs = file.target or b"".join(blocks)[: file.size], tuple(sorted(file.xattrs.items()))
        mode, owner = file.attributes["mode"], file.attributes["uid"]
        found[name] = Entry(mode, owner, content, xattrs, first.setdefault(number, name))
    return found


def random_program(seed, *, length=12, exchanges=True):
    """Steps that succeed, on a few names, so that they meet. It starts with an fsync of each file."""
    rng = random.Random(seed)
    sizes = [rng.choice([rng.randint(1, 300), rng.randint(1, 9000), BLOCK]) for _ in range(2)]
    setup = f"mkdir d; create a; write a 0 {sizes[0]}; create d/b; write d/b 0 {sizes[1]}"
    fs, steps, last = Filesystem.open(start_of(Program(setup, ""))), [], "a"
    weights = {
        **{"write": 26, "create": 10, "rename": 10, "truncate": 9, "unlink": 3, "link": 3, "mkdir": 2},
        **{"rmdir": 2, "symlink": 1, "exchange": 2 * exchanges, "chmod": 3, "chown": 2, "setxattr": 3},
        **{
            "removexattr": 4,
            "fsync": 8,
            "fdatasync": 5,
            "sync": 1,
            "sleep": 6,
            "writeback": 8,
            "neighbour": 6,
        },
    }
    while sum(step[0] not in NUDGES for step in steps) < length:
        (verb,), files = rng.choices(list(weights), list(weights.values())), files_of_volume(fs)
        regular = [path for path, entry in files.items() if stat.S_ISREG(entry.mode)]
        folders = [path for path, entry in files.items() if stat.S_ISDIR(entry.mode)]
        new = os.path.join(rng.choice(folders), rng.choice("abcd"))
        file = last if last in regular and rng.random() < 0.5 else rng.choice(regular or [new])
        size, any_name = len(files[file].content) if regular else 0, rng.choice([file, *list(files)[1:]])
        offset = rng.choice([size, size, size, 0, rng.randint(0, size), size + rng.randint(1, 5000)])
        words = {
            "write": [file, offset, rng.choice([rng.randint(1, 200), rng.randint(1, 6000), BLOCK])],
            "truncate": [file, rng.choice([0, 0, rng.randint(0, size), size + rng.randint(1, 5000)])],
            **{name: [new] for name in ("create", "mkdir")},
            **{name: [any_name] for name in ("unlink", "rmdir")},
            **{name: [any_name, rng.choice([new, *regular])] for name in ("rename", "exchange")},
            **{
                name: [rng.choice([file, file, rng.choice(folders) or "."])]
                for name in ("fsync", "fdatasync")
            },
            "link": [file, new],
            "symlink": [new, "target"],
            "chmod": [file, oct(rng.randrange(0o1000))],
            "chown": [file, rng.randint(1, 999)],
            "setxattr": [file, "user.k", rng.randrange(10**6)],
            "removexattr": [file, "user.k"],
            "sleep": [rng.choice([5, 20, 60])],
            "writeback": [file, rng.randint(0, size // BLOCK)],
        }.get(verb, [])
        if regular or file not in words or verb == "create":
            try:
                perform(fs, step := [verb, *map(str, words)], len(steps))
            except OSError:
                continue
            steps.append(step)
            last = new if verb == "create" else file
    return Program(setup, "; ".join(["fsync a", "fsync d/b", *map(" ".join, steps)]))
