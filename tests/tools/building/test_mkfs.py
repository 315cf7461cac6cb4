import json
import os
import shutil
import signal
import subprocess
import sys
import time

import pytest
import tncfs as api
from tncfs.base.text import parse_size

from tests.fsd.support import noise
from tests.tools.tree.trees import needs_root, read

EPOCH = {"SOURCE_DATE_EPOCH": "1700000000"}


@pytest.fixture
def tree(tmp_path):
    root = tmp_path / "tree"
    (root / "etc").mkdir(parents=True)
    for number in range(40):
        (root / "etc" / f"{number}.conf").write_bytes(b"key%d = value\n" % number * 30 * number)
    (root / "random").write_bytes(noise(100_000))
    return root


@needs_root
@pytest.mark.parametrize("target", ["out", "out.tar", "out.tar.zst"])
def test_extract_gives_back_all_that_went_in(tmp_path, sample_directory, target):
    api.mkfs(tmp_path / "a.img", sample_directory)
    assert api.fsck(tmp_path / "a.img").problems == []
    assert api.extract(tmp_path / "a.img", tmp_path / target) == []
    assert read(tmp_path / target) == read(sample_directory)


def test_a_tar_stream_goes_in_and_comes_out(tncfs, tmp_path, tree):
    archive = subprocess.check_output(["tar", "-C", tree, "--format=pax", "-cz", "."])
    tncfs("mkfs", "a.img", "--root", "-", input=archive, text=False)
    (tmp_path / "out.tar").write_bytes(tncfs("extract", "a.img", "-", text=False).stdout)
    assert read(tmp_path / "out.tar") == read(tree)
    assert tncfs("ls", "a.img").stdout == "etc\nrandom\n"
    assert tncfs("cat", "a.img", "/etc/../random", text=False).stdout == noise(100_000)


@pytest.mark.parametrize(
    ("size", "page", "erase"),
    [("2M", 512, "16K"), ("2M", 2048, "128K"), ("64M", "16K", "4M"), ("64G", "16K", "4M")],
)
def test_any_geometry_holds_a_tree(tmp_path, tree, size, page, erase):
    api.mkfs(tmp_path / "a.img", tree, size=size, page_size=page, erase_size=erase)
    facts = api.info(tmp_path / "a.img")
    assert list(facts["geometry"].values()) == [parse_size(value) for value in (size, page, erase)]
    assert facts["mount_pages_read"] <= 64
    assert (tmp_path / "a.img").stat().st_blocks * 512 < 8 << 20
    api.extract(tmp_path / "a.img", tmp_path / "out")
    assert read(tmp_path / "out") == read(tree)


def test_images_are_reproducible(tncfs, tmp_path, tree):
    other = tmp_path / "elsewhere"
    (other / "etc").mkdir(parents=True)
    for path in sorted((path for path in tree.rglob("*") if path.is_file()), reverse=True):
        shutil.copy(path, other / path.relative_to(tree))
    tncfs("mkfs", "a.img", "--root", tree, "--jobs", 1, env=EPOCH)
    tncfs("mkfs", "b.img", "--root", other, "--jobs", 3, env=EPOCH)
    for _ in range(2):
        tncfs("mkfs", other / "c.img", "--root", other, "--force", env=EPOCH)
    images = [tmp_path / "a.img", tmp_path / "b.img", other / "c.img"]
    assert [subprocess.call(["cmp", "-s", images[0], image]) for image in images[1:]] == [0, 0]
    with api.open(images[0], writable=False) as volume:
        assert volume.stat("random").st_mtime == 1_700_000_000


def test_identical_files_are_stored_once_and_change_apart(tmp_path, tree):
    for copy in range(5):
        shutil.copy(tree / "random", tree / f"copy{copy}")
    api.mkfs(tmp_path / "a.img", tree)
    assert api.info(tmp_path / "a.img")["used_bytes"] < 200_000
    with api.open(tmp_path / "a.img") as volume:
        with volume.open("copy0", "r+b") as file:
            file.write(bytes(5000))
            file.truncate(50_000)
            file.truncate(60_000)
        for name in ("random", "copy1", "copy2", "copy3"):
            volume.remove(name)
    with api.open(tmp_path / "a.img") as volume:
        assert volume.read_bytes("copy0") == bytes(5000) + noise(100_000)[5000:50_000] + bytes(10_000)
        assert volume.read_bytes("copy4") == noise(100_000)
    assert api.fsck(tmp_path / "a.img").problems == []


def test_a_tree_that_does_not_fit_is_told_the_size_that_does(tncfs, tmp_path, tree):
    (tree / "large").write_bytes(noise(6 << 20))
    (tmp_path / "a.img").write_bytes(b"precious")
    error = tncfs("mkfs", "a.img", "--root", tree, "--size", "4M", "--force", status=1).stderr
    assert ((tmp_path / "a.img").read_bytes(), sorted(os.listdir(tmp_path))) == (
        b"precious",
        ["a.img", "tree"],
    )
    needed = int(error.split("--size ")[1].split("M")[0])
    tncfs("mkfs", "b.img", "--root", tree, "--size", f"{needed - 1}M", status=1)
    tncfs("mkfs", "b.img", "--root", tree, "--size", f"{needed}M")
    assert tncfs("cat", "b.img", "large", text=False).stdout == noise(6 << 20)


def test_a_model_file_gives_the_same_image_as_training(tncfs, tmp_path, tree):
    tncfs("train", tree, "-o", "tree.model")
    tncfs("mkfs", "a.img", "--root", tree, env=EPOCH)
    tncfs("mkfs", "b.img", "--root", tree, "--model", "tree.model", env=EPOCH)
    assert subprocess.call(["cmp", "-s", tmp_path / "a.img", tmp_path / "b.img"]) == 0


def test_info_has_the_promised_fields(tncfs, tree):
    tncfs("mkfs", "a.img", "--root", tree, "--coders", "zlib", "--bad-blocks", 3, "-L", "my\x1blabel")
    facts = json.loads(tncfs("info", "a.img", "--json").stdout)
    assert (facts["format_version"], facts["flash"]["bad_blocks"]) == (2, 3)
    assert facts["used_bytes"] == facts["flash"]["pages_programmed"] * 2048 > 100_000
    assert 0.9 * (128 << 20) < facts["free_bytes"] < 128 << 20
    assert set(facts["flash"]["erase_count"]) == {"min", "mean", "max"}
    assert facts["coders"]["none"] == {
        "blocks": 25,
        "raw_bytes": 100_000,
        "stored_bytes": 100_000,
        "model_bytes": 0,
    }
    assert facts["coders"]["zlib"]["raw_bytes"] == sum(path.stat().st_size for path in tree.glob("etc/*"))
    assert "my\\x1blabel" in tncfs("info", "a.img").stdout


def test_dump_and_load_give_the_same_volume(tncfs, tmp_path, tree):
    api.mkfs(tmp_path / "a.img", tree, size="4M", page_size=512, erase_size="16K", bad_blocks=4)
    with api.open(tmp_path / "a.img") as volume:
        for turn in range(30):
            volume.write_bytes("hot", noise(300_000, turn))
        volume.sync()
        volume.powercut()
    tncfs("flash", "dump", "a.img", "raw")
    assert (tmp_path / "raw").stat().st_size == 4 << 20
    tncfs("flash", "load", "raw", "b.img")
    assert tncfs("cat", "b.img", "hot", text=False).stdout == noise(300_000, 29)
    before, after = (api.info(tmp_path / name) for name in ("a.img", "b.img"))
    assert (after["coders"], after["flash"]["bad_blocks"]) == (before["coders"], 4)
    assert after["flash"]["erase_count"]["mean"] == pytest.approx(
        before["flash"]["erase_count"]["mean"], abs=0.3
    )
    tncfs("fsck", "b.img")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_mkfs_leaves_no_file(tmp_path, number):
    (tmp_path / "tree").mkdir()
    for name in range(200):
        (tmp_path / "tree" / str(name)).write_bytes(noise(50_000, name).hex().encode())
    command = [sys.executable, "-m", "tncfs", "mkfs", "a.img", "--root", "tree", "--coders", "zlib"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE) as process:
        while os.listdir(tmp_path) == ["tree"] and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(number)
        assert b"Traceback" not in process.stderr.read()
    assert (process.returncode, os.listdir(tmp_path)) == (128 + number, ["tree"])
