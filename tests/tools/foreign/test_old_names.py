"""A JFFS2 name without an inode is a note where a deletion explains it, and damage elsewhere.

tests/kernel/foreign has Linux list the same nodes.
"""

import stat

import pytest
import tncfs as api

from tests.tools.foreign import answers
from tests.tools.foreign.test_damage import extracted, flipped, harmed
from tests.tools.foreign.used import BLOCK, after_deletions, inode_node, name_node, obsolete, partition

REGULAR = stat.S_IFREG | 0o644
LOSSES = [
    "/: 'old directory' is left out: its inode is lost",
    "emptied: its owner, mode and times are lost",
    "kept: 'old file' is left out: its inode is lost",
]
FILE = [inode_node(2, 1, REGULAR, 4, 0, b"data"), name_node(1, 1, 2, b"file")]
OLD_NAME = name_node(1, 2, 3, b"old")


def test_the_tree_is_that_of_linux_and_each_name_gets_a_note(saved, caplog):
    rows, damage = answers.read(saved(partition(*after_deletions())))
    assert (sorted(rows), damage) == ([b"", b"emptied", b"kept", b"kept/file"], [])
    assert rows[b""]["links"] == 5
    assert (rows[b"emptied"]["mode"], rows[b"emptied"]["mtime"]) == (stat.S_IFDIR | 0o755, 0)
    assert len(caplog.messages) == len(LOSSES)
    for loss, note in zip(LOSSES, caplog.messages, strict=True):
        assert loss in note and "after a deletion" in note


@pytest.mark.parametrize(
    "command",
    ["ls -R dump", "info dump", "extract dump out.tar", "mkfs new --root dump --coders zlib"],
)
def test_commands_succeed_and_say_what_they_pass_over(tncfs, saved, command):
    saved(partition(*after_deletions()))
    result = tncfs(*command.split())
    assert result.returncode == 0
    assert [result.stderr.count(loss) for loss in LOSSES] == [1, 1, 1]


@pytest.mark.parametrize(
    "sign_of_use",
    [
        name_node(1, 3, 0, b"removed", 0),
        obsolete(name_node(1, 3, 4, b"removed")),
        name_node(1, 3, 2, b"file"),
        inode_node(2, 2, REGULAR, 4, time=9),
    ],
    ids=["removal", "mark", "replaced name", "changed inode"],
)
def test_any_sign_of_use_makes_it_a_note(saved, caplog, sign_of_use):
    assert extracted(saved(partition(*FILE, OLD_NAME, sign_of_use))) == ({b"file": b"data"}, [])
    assert "'old' is left out" in caplog.text


def test_it_is_damage_in_an_image_that_linux_never_wrote_to(saved, caplog):
    rows, damage = answers.read(saved(partition(*FILE, OLD_NAME, name_node(1, 3, 4, b"tmp", stat.S_IFDIR))))
    assert sorted(rows) == [b"", b"file", b"tmp"]
    assert damage == ["/: 'old' is left out: its inode is lost", "tmp: its owner, mode and times are lost"]
    assert not caplog.text


@pytest.mark.parametrize(
    "other_damage",
    [b"\x55" * 100, inode_node(3, 2, REGULAR, 9000, 8996, b"tail")],
    ids=["unreadable bytes", "missing data"],
)
def test_it_is_damage_beside_other_damage(saved, caplog, other_damage):
    last = name_node(1, 4, 0, b"removed", 0)
    _, damage = answers.read(saved(partition(*after_deletions(other_damage, last))))
    assert set(LOSSES) < set(damage)
    assert not caplog.text


def test_it_is_damage_if_names_are_missing_and_nothing_was_removed(saved):
    changed = inode_node(2, 2, REGULAR, 4, time=9)
    nameless = [inode_node(number, 1, REGULAR, 1, 0, b"x") for number in (4, 5)]
    files, losses = extracted(saved(partition(*FILE, OLD_NAME, changed, *nameless)))
    assert sorted(files) == [b"file", b"lost+found/#4", b"lost+found/#5"]
    assert "/: 'old' is left out: its inode is lost" in losses


def test_a_damaged_inode_node_is_not_taken_for_a_deletion(saved):
    link = inode_node(7, 1, stat.S_IFLNK | 0o777, 6, 0, b"target")
    nodes = after_deletions(bytes(flipped(link, len(link) - 2)), name_node(1, 4, 7, b"link", stat.S_IFLNK))
    assert "/: 'link' is left out: its inode is lost" in answers.read(saved(partition(*nodes)))[1]


def test_a_wiped_erase_block_of_a_made_image_gives_damage_and_no_note(jffs2, saved, caplog):
    data, size = jffs2.read_bytes(), 4 * BLOCK
    harmful = 0
    for at in range(0, len(data.rstrip(b"\xff")[: 16 * size]) - size, size):
        files, losses = extracted(saved(data[:at] + b"\xff" * size + data[at + size :]))
        assert losses or not harmed(files), at
        harmful += bool(losses)
    assert harmful > 3
    assert "after a deletion" not in caplog.text


def test_repack_drops_the_names(saved, tmp_path, caplog):
    dump = saved(partition(*after_deletions()))
    api.repack(dump, dump, tmp_path / "new")
    caplog.clear()
    rows, damage = answers.read(tmp_path / "new")
    assert (sorted(rows), damage, caplog.text) == ([b"", b"emptied", b"kept", b"kept/file"], [], "")
