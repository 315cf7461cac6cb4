"""What the models allow, without a mount. tests/kernel/models holds them against a real kernel."""

import pytest
from tncfs.crash.like.models import MODELS
from tncfs.crash.like.states import Space
from tncfs.crash.like.sweep import sweep

from tests.tools.crash.like.programs import Program, files_of_tree, record

SETUP = "create conf; write conf 0 13893; create other; write other 0 6; mkdir d"
NEW = "create t; write t 0 4"
SED = "create t; write t 0 13893; rename t conf"
GZIP = "create conf.gz; write conf.gz 0 6500; unlink conf"
MORE = "write other 6 5; fsync other"


def left(like, steps):
    """The files that a cut after the last step can leave: for each, its size and how many bytes are zero."""
    run, _ = record(Program(SETUP, f"fsync conf; {steps}"))
    *_, (_, branches) = sweep(Space(MODELS[like](run)), 10_000)
    return [
        {
            path: (len(entry.content), zeros) if (zeros := entry.content.count(0)) else len(entry.content)
            for path, entry in files_of_tree(version.tree).items()
            if path
        }
        for version, _, _ in branches
    ]


@pytest.mark.parametrize(
    ("like", "steps", "files"),
    [
        ("ubifs", SED, {"conf": 12288}),
        ("jffs2", SED, {"conf": 13893}),
        ("ubifs", GZIP, {"conf.gz": 4096}),
        ("ubifs", f"{NEW}; rename t conf; {MORE}", {"conf": 0, "other": 11}),
        ("jffs2", f"{NEW}; rename t conf; {MORE}", {"conf": 4, "other": 11}),
        ("ubifs", f"write conf 13893 4; {MORE}", {"conf": 13893, "other": 11}),
        ("ubifs", f"{NEW}; fsync t; rename t conf", {"conf": 13893, "t": 4}),
        ("jffs2", f"{NEW}; fsync t; rename t conf", {"conf": 13893, "t": 4}),
        ("ubifs", f"{NEW}; fsync t; rename t conf", {"conf": 4}),
        ("ubifs", f"{NEW}; fsync t; rename t conf; fsync .", {"conf": 4}),
        ("ubifs", f"{NEW}; fsync t", {"conf": 13893, "t": 4}),
        ("ubifs", f"{NEW}; rename t conf; sync", {"conf": 4}),
    ],
)
def test_what_linux_has_left_of_real_commands_is_allowed(like, steps, files):
    assert files in left(like, steps)


@pytest.mark.parametrize("like", MODELS)
@pytest.mark.parametrize("ending", ["fsync t; rename t conf; fsync .", "rename t conf; sync"])
def test_a_synced_update_is_all_that_is_left(like, ending):
    assert left(like, f"{NEW}; {ending}") == [{"conf": 4}]


@pytest.mark.parametrize(
    ("steps", "files", "where"),
    [
        (f"{NEW}; fsync t", {"conf": 13893}, "posix"),
        (f"{NEW}; fsync t; rename t conf", {"conf": 4, "t": 4}, "jffs2"),
        (f"{NEW}; rename t conf", {"conf": (4, 4)}, "ubifs ext4 posix"),
        (f"{NEW}; fsync t; rename t conf; fsync conf", {"conf": 13893, "t": 4}, "jffs2 posix"),
        (f"{NEW}; fsync t; rename t conf; fdatasync conf", {"conf": 13893, "t": 4}, "ubifs jffs2 ext4 posix"),
        ("rename conf n; fsync d", {"conf": 13893, "d": 0}, "ubifs jffs2 posix"),
        ("create a; create b", {"conf": 13893, "b": 0}, "posix"),
        ("truncate conf 0; write conf 0 4", {"conf": (13893, 4092)}, "ubifs"),
        ("truncate conf 100", {"conf": (13893, 3996)}, "ext4"),
        ("write other 6 1000", {"conf": 13893, "other": 506}, "jffs2"),
    ],
)
def test_the_models_differ(steps, files, where):
    assert [like for like in MODELS if files in left(like, steps)] == [m for m in MODELS if m in where]
