import os
import random
import socket
import stat
import subprocess
import sys

import pytest
from tncfs.base.errors import Error
from tncfs.tree import read_tree, write_directory, write_tar

from tests.tools.tree.trees import (
    CAP_NET_RAW,
    NOW,
    archive,
    describe,
    directory,
    entries,
    file,
    member,
    needs_root,
    read,
    sample,
    unprivileged,
)

PATHS = ["a.pyc", "etc/a.pyc", "etc/doc/x", "star*", "starry", "usr/doc/y", "usr/lib/doc", "usr/lib/z.a"]


def populate(root, paths):
    for path in paths:
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        (root / path).write_text(path)
    return root


def under_fakeroot(script, *arguments):
    # Root gives up its capabilities first, so that the owners and devices can only be fakeroot's.
    powerless = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"] if os.geteuid() == 0 else []
    environment = {**os.environ, "PYTHON": sys.executable}
    subprocess.run(
        [*powerless, "fakeroot", "sh", "-ec", script, "sh", *arguments], check=True, env=environment
    )


CONVERT = """
convert() { "$PYTHON" -c '
import sys
from tncfs.tree import read_tree, write_directory, write_tar
source, target = sys.argv[1:]
with read_tree(source, now_ns=0) as tree:
    lost = write_tar(tree, open(target, "wb")) if target.endswith(".tar") else write_directory(tree, target)
sys.exit(lost or 0)' "$@"; }
cd "$1"
"""


@needs_root
def test_everything_survives(sample_directory):
    assert read(sample_directory) == describe(sample())


def test_a_tree_built_under_fakeroot(tmp_path):
    script = f"""
        mkdir root; mknod -m 620 root/tty c 4 64; echo ping >root/ping; chown 12:34 root/ping
        chmod 4711 root/ping; setfattr -n security.capability -v 0x{CAP_NET_RAW.hex()} root/ping
        convert root out.tar"""
    under_fakeroot(CONVERT + script, tmp_path)
    assert (tmp_path / "root/tty").is_file()
    _, ping, tty = read(tmp_path / "out.tar").values()
    assert (tty["mode"], tty["rdev"], tty["owner"]) == (stat.S_IFCHR | 0o620, os.makedev(4, 64), (0, 0))
    assert (ping["mode"], ping["owner"], ping["data"]) == (stat.S_IFREG | 0o4711, (12, 34), b"ping\n")
    assert ping["xattrs"] == {b"security.capability": CAP_NET_RAW}


def test_everything_survives_a_directory_under_fakeroot(tmp_path):
    with open(tmp_path / "in.tar", "wb") as stream:
        write_tar(sample(), stream)
    under_fakeroot(CONVERT + "convert in.tar root; convert root out.tar", tmp_path)
    assert read(tmp_path / "out.tar") == describe(sample())


def test_real_xattrs_survive_fakeroot(tmp_path):
    populate(tmp_path, ["root/a"])
    os.setxattr(tmp_path / "root/a", "user.real", b"1")
    os.setxattr(tmp_path / "root/a", "user.both", b"old")
    under_fakeroot(CONVERT + "setfattr -n user.both -v new root/a; convert root out.tar", tmp_path)
    assert read(tmp_path / "out.tar")[b"a"]["xattrs"] == {b"user.real": b"1", b"user.both": b"new"}


def test_sockets_and_holes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with socket.socket(socket.AF_UNIX) as server, open("disk", "wb") as disk:
        server.bind("socket")
        disk.seek(1 << 30)
        disk.write(b"x" * 4096)
        disk.truncate(4 << 30)
    with read_tree(".", now_ns=NOW) as (_, disk, endpoint):
        assert list(disk.node.content.extents()) == [(1 << 30, 4096)]
        assert stat.S_ISSOCK(endpoint.node.mode)


def test_a_symlink_as_the_root_is_followed(tmp_path):
    (tmp_path / "link").symlink_to(populate(tmp_path / "real", PATHS))
    assert read(tmp_path / "link") == read(tmp_path / "real")


def test_paths_longer_than_path_max(tmp_path):
    nodes = {b"/".join([b"d" * 200] * depth): directory() for depth in range(50)}
    deepest = max(nodes) + b"/f"
    nodes[deepest] = file(b"deep", xattrs={b"user.a": b"b"})
    assert write_directory(entries(nodes), tmp_path) == []
    found = read(tmp_path)[deepest]
    assert (found["data"], found["xattrs"]) == (b"deep", {b"user.a": b"b"})


@pytest.mark.parametrize(("closed", "mode"), [("etc/doc/x", 0), ("etc/doc", 0), ("etc/doc", 0o400)])
def test_what_cannot_be_read_is_an_error_unless_excluded(open_path, closed, mode):
    with unprivileged(open_path):
        (populate(open_path, PATHS) / closed).chmod(mode)
        with pytest.raises(Error, match=r"cannot read .*/etc/doc.*: Permission denied"):
            read(open_path)
        assert b"etc/a.pyc" in read(open_path, exclude=["/etc/doc"])


@pytest.mark.parametrize(
    "change", ["truncate -s 1 $0", "echo other >$0.new; mv $0.new $0", "rm $0; mkfifo $0"]
)
def test_a_file_that_changes_meanwhile_is_an_error(tmp_path, change):
    with read_tree(populate(tmp_path, ["file"]), now_ns=NOW) as tree:
        subprocess.run(["sh", "-c", change, "file"], cwd=tmp_path, check=True)
        with pytest.raises(Error, match="file shrank or was replaced"):
            tree[1].node.content.read(0, 4)


def test_an_image_inside_its_root_is_left_out(tmp_path):
    root = populate(tmp_path / "root", ["out/root.img", "root.img"])
    (tmp_path / "alias").symlink_to(root / "out")
    assert list(read(root, skip=[tmp_path / "alias/root.img", root / "absent"])) == [b"", b"out", b"root.img"]


def test_neither_order_nor_place_nor_clock_shows(tmp_path):
    paths, epoch, results = ["a/b", "a-b", "a.b", "B", "é", *PATHS], 10**18, []
    (tmp_path / "table").write_text("/dev/null c 666 0 0 1 3")
    for seed in range(3):
        random.Random(seed).shuffle(paths)
        root = populate(tmp_path / str(seed), paths)
        os.utime(root / "B", ns=(5, 5))
        found = read(root, clamp_ns=epoch, now_ns=seed * epoch, devtable=tmp_path / "table")
        results.append(list(found.items()))
    assert results[0] == results[1] == results[2]
    assert list(found)[:6] == [b"", b"B", b"a", b"a/b", b"a-b", b"a.b"]
    assert [fields["time"] for fields in found.values()] == [epoch, 5] + [epoch] * (len(found) - 2)


def test_all_root_comes_before_the_device_table(tmp_path):
    (tmp_path / "table").write_text("/b f 600 7 8")
    stream = archive(member("a", uid=1, gid=2), member("b", uid=1, gid=2))
    found = read(stream, all_root=True, devtable=tmp_path / "table")
    assert [fields["owner"] for fields in found.values()] == [(0, 0), (0, 0), (7, 8)]


@pytest.mark.parametrize(
    ("pattern", "gone"),
    [
        ("*.pyc", "a.pyc etc/a.pyc"),
        ("/*.pyc", "a.pyc"),
        ("./a.pyc", "a.pyc"),
        ("doc", "etc/doc etc/doc/x usr/doc usr/doc/y usr/lib/doc"),
        ("/*/doc/", "etc/doc etc/doc/x usr/doc usr/doc/y"),
        ("/usr/doc/*", "usr/doc/y"),
        ("lib/*.[^b-z]", "usr/lib/z.a"),
        ("star\\*", "star*"),
        ("oc", ""),
    ],
)
def test_exclude_selects_the_same_in_a_directory_and_a_tar(tmp_path, pattern, gone):
    everything = set(read(populate(tmp_path, PATHS)))
    for root in (tmp_path, archive(*PATHS)):
        assert everything - set(read(root, exclude=[pattern])) == set(gone.encode().split())


@pytest.mark.parametrize("pattern", ["", "/", "."])
def test_the_root_cannot_be_excluded(tmp_path, pattern):
    with pytest.raises(Error, match="names nothing below the root"):
        read(tmp_path, exclude=[pattern])
