import errno
import io
import os
import stat
import subprocess
import sys

import pytest
import tncfs

from tests.fsd.support import noise


@pytest.fixture
def image(tmp_path):
    tncfs.mkfs(tmp_path / "a.img", size="4M")
    return tmp_path / "a.img"


def test_files_behave_as_the_hosts_do(image):
    with tncfs.open(image) as volume:
        volume.mkdir("/etc")
        volume.write_bytes("/etc/a", b"0123456789")
        with volume.open("etc/a", "ab") as file:
            file.write(b"end")
        with volume.open("etc/a", "r+b") as file:
            file.seek(-5, os.SEEK_END)
            file.write(b"__")
            assert file.read() == b"end"
        volume.symlink("/etc/a", "link")
        volume.link("etc/a", "hard")
        volume.rename("etc/a", "etc/b")
        volume.chmod("hard", 0o600)
        volume.chown("hard", 5, -1)
    with tncfs.open(image, writable=False) as volume:
        facts = volume.stat("etc/b")
        assert (facts.st_mode, facts.st_uid, facts.st_nlink, facts.st_size) == (
            stat.S_IFREG | 0o600,
            5,
            2,
            13,
        )
        assert io.TextIOWrapper(io.BufferedReader(volume.open("hard"))).read() == "01234567__end"
        assert (volume.listdir(), volume.readlink("link")) == (["etc", "hard", "link"], "/etc/a")
        assert not volume.exists("link")
        with pytest.raises(OSError) as caught:
            volume.remove("hard")
        assert (caught.value.errno, caught.value.filename) == (errno.EROFS, "hard")


def test_an_open_file_outlives_its_name(image):
    free = tncfs.info(image)["free_bytes"]
    with tncfs.open(image) as volume:
        volume.write_bytes("a", noise(50_000))
        with volume.open("a") as file:
            volume.remove("a")
            assert file.read() == noise(50_000)
    assert tncfs.info(image)["free_bytes"] == free


def test_a_cut_raises_and_keeps_what_was_synced(image):
    with pytest.raises(tncfs.PowerCut), tncfs.open(image) as volume:
        volume.write_bytes("kept", noise(9000))
        volume.sync()
        volume.powercut(after=3, tear="unstable")
        volume.write_bytes("lost", noise(90_000))
        volume.sync()
    with pytest.raises(ValueError, match="power was cut"):
        volume.listdir()
    with tncfs.open(image) as volume:
        assert volume.read_bytes("kept") == noise(9000)
    assert tncfs.fsck(image).clean


def test_a_second_writer_is_refused(image):
    with tncfs.open(image), pytest.raises(tncfs.Error, match="in use"):
        tncfs.open(image)


def test_the_public_names_load_without_pyfuse3(image):
    script = (
        "import sys, tncfs; [getattr(tncfs, name) for name in tncfs.__all__]; tncfs.fsck(sys.argv[1]);"
        "sys.exit('pyfuse3' in sys.modules)"
    )
    assert subprocess.call([sys.executable, "-c", script, image]) == 0


@pytest.mark.parametrize("problem", [None, "/dev/fuse is missing"])
def test_the_demo_runs_with_and_without_fuse(request, tmp_path, monkeypatch, capsys, problem):
    from tncfs import demo

    if problem:
        monkeypatch.setattr(demo, "fuse_problem", lambda: problem)
    else:
        request.getfixturevalue("fuse")
    (tmp_path / "tree").mkdir()
    (tmp_path / "tree" / "text").write_text("flash " * 5000)
    demo.demo(tmp_path / "tree", tmp_path)
    output = capsys.readouterr().out
    assert "All 21 files are whole" in output
    assert ("Python API" in output) == bool(problem)
