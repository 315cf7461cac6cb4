"""For each kind of loss that a model claims, a program of which the real kernel leaves it.

`writeback` starts the write-back of one block, as the flusher may. `neighbour` is another program's append
and fsync.
"""

import stat
from collections.abc import Callable
from typing import NamedTuple

from tests.kernel.models.kernel import Trial
from tests.tools.crash.like.programs import Program

SETUP = "mkdir d; create conf; write conf 0 9000; create other; write other 0 10"
TOUCH = "fsync d; fsync conf; fsync other"  # so that the model lists them all


class Witness(NamedTuple):
    filesystem: str
    loss: str
    steps: str
    shows: Callable  # takes the files, and those from before the run

    @property
    def trial(self):
        medium = {"ubifs": "large pages", "jffs2": "small pages", "ext4": "disk"}[self.filesystem]
        return Trial(self.filesystem, medium, Program(SETUP, f"{TOUCH}; {self.steps}"))

    def is_among(self, sights):
        """A loss that a sync should have prevented counts only once the last step has returned."""
        last = len(f"{TOUCH}; {self.steps}".split(";")) - 1
        is_late = "sync" in self.steps.rpartition(";")[2]
        seen = [one for one in sights if not is_late or (one.step, one.has_returned) == (last, True)]
        return any(self.shows(Files(one.files), Files(sights[0].files)) for one in seen)


class Files:
    def __init__(self, entries):
        self.entries = entries

    def __getitem__(self, path):
        return self.entries[path].content if path in self.entries else None

    def size(self, path):
        return len(self[path]) if path in self.entries else None


_NEW = "create t; write t 0 10000"
_BOTH = [
    ("a new file without its data", f"{_NEW}; rename t n; neighbour", lambda f, _: f["n"] == b""),
    (
        "a rename lost",
        f"{_NEW}; fsync t; rename t conf",
        lambda f, old: f.size("t") == 10000 and f["conf"] == old["conf"],
    ),
    (
        "zeros where a block is missing",
        f"{_NEW}; writeback t 2; sleep 60; neighbour",
        lambda f, _: f.size("t") == 10000 and not any(f["t"][:8192]) and all(f["t"][8192:]),
    ),
    (
        "overwrites out of order",
        "write conf 0 8192; writeback conf 1; sleep 60; neighbour",
        lambda f, old: f["conf"][:4096] == old["conf"][:4096] and f["conf"] != old["conf"],
    ),
    (
        "a file cut short",
        f"{_NEW}; sync; create u; write u 0 4096; writeback u 0; write u 4096 99; sleep 60; neighbour",
        lambda f, _: f.size("u") == 4096,
    ),
    (
        "another file's fsync leaves an append behind",
        "write conf 9000 5000; write other 10 5; fsync other",
        lambda f, _: f.size("other") == 15 and f.size("conf") < 14000,
    ),
    (
        "another file's fsync leaves a rename behind",
        "rename conf n; fsync other",
        lambda f, _: f["n"] is None,
    ),
    (
        "fdatasync leaves the mode behind",
        "chmod conf 0o600; fdatasync conf",
        lambda f, _: f.entries["conf"].mode & stat.S_IROTH,
    ),
    ("fdatasync leaves the rename behind", "rename conf n; fdatasync n", lambda f, _: f["n"] is None),
]
WITNESSES = [
    *(Witness(filesystem, *rest) for filesystem in ("ubifs", "ext4") for rest in _BOTH),
    Witness(
        "ubifs", "renamed over, and empty", f"{_NEW}; rename t conf; neighbour", lambda f, _: f["conf"] == b""
    ),
    Witness(
        "ubifs",
        "the size ahead of the data",
        f"{_NEW}; link t u; fsync .",
        lambda f, _: f["t"] == bytes(10000),
    ),
    Witness(
        "ubifs",
        "a mode behind a later rename",
        "chmod conf 0o600; rename conf n; fsync .",
        lambda f, _: f["n"] and f.entries["n"].mode & stat.S_IROTH,
    ),
    Witness(
        "ubifs",
        "new data without the truncation before it",
        "write other 0 5; writeback other 0;"
        " truncate conf 0; write conf 0 4096; writeback conf 0; fdatasync other",
        lambda f, old: f.size("conf") == 9000 and f["conf"] != old["conf"],
    ),
    Witness(
        "ubifs",
        "the data ahead of the size",
        "write other 0 5; writeback other 0; write conf 9000 99; writeback conf 2; fdatasync other",
        lambda f, _: f.size("conf") == 9099,
    ),
    Witness(
        "ubifs",
        "bytes that a truncation had cut off",
        "write conf 0 5; truncate conf 100; truncate conf 200; link conf n; fsync .",
        lambda f, old: f["conf"] == old["conf"][:200],
    ),
    Witness(
        "ext4",
        "renamed over, and all zeros",
        f"{_NEW}; rename t conf; fsync .",
        lambda f, _: f["conf"] == bytes(10000),
    ),
    Witness(
        "ext4",
        "an append of zeros",
        "write conf 9000 99; neighbour",
        lambda f, old: f["conf"] == old["conf"] + bytes(99),
    ),
    Witness(
        "ext4",
        "an overwrite ahead of a rename",
        "rename other n; write conf 0 99; fdatasync conf",
        lambda f, old: f["other"] and f["conf"] != old["conf"],
    ),
    Witness(
        "jffs2",
        "another file's fsync leaves a rename behind",
        "rename conf n; fsync other",
        lambda f, _: f["n"] is None,
    ),
    Witness(
        "jffs2",
        "the file's fsync leaves its rename behind",
        "rename conf n; fsync n",
        lambda f, _: f["n"] is None,
    ),
    Witness(
        "jffs2",
        "an xattr after fsync",
        "setxattr conf user.k 1; fsync conf",
        lambda f, _: not f.entries["conf"].xattrs,
    ),
    Witness(
        "jffs2",
        "a replaced xattr that comes back",
        "setxattr conf user.k 1; setxattr conf user.k 2; removexattr conf user.k; sync",
        lambda f, _: f.entries["conf"].xattrs == ((b"user.k", b"1"),),
    ),
    Witness(
        "jffs2",
        "both names of a rename",
        "; ".join(f"rename {'x' * n or 'conf'} {'x' * (n + 1)}" for n in range(24)),
        lambda f, _: sum(f.size(path) == 9000 for path in f.entries) == 2,
    ),
    Witness(
        "jffs2",
        "a hole without the data behind it",
        "; ".join(f"write other {n * 4096 + 100} 900" for n in range(1, 7)),
        lambda f, _: f.size("other") % 4096 == 100,
    ),
    Witness(
        "jffs2",
        "a part of a write to one block",
        "create noise; write noise 0 40960",
        lambda f, _: (f.size("noise") or 0) % 4096,
    ),
]
