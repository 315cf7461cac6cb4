"""What mkfs makes of holes, and of more files than fit."""

import resource
import subprocess
import tarfile

import pytest
import tncfs

from tests.fsd.support import noise

CONTENTS = {
    "db": b"first" + bytes(100_000) + b"last",
    "twin": b"first" + bytes(100_000) + b"last",
    "late": bytes(300_000) + noise(5000),
    "early": noise(100) + bytes(20_000),
    "nothing": bytes(10_000),
    "tiny": bytes(100),
}


def test_holes_and_written_zeros_give_one_image(tmp_path, monkeypatch):
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "1000000")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "dense").mkdir()
    for name, data in CONTENTS.items():
        (tmp_path / "dense" / name).write_bytes(data)
    script = "cp -r --sparse=always dense sparse; tar -C sparse -cf a.tar .; tar -SC sparse -cf b.tar ."
    subprocess.run(["sh", "-ec", script], check=True)
    assert (tmp_path / "sparse/late").stat().st_blocks < (tmp_path / "dense/late").stat().st_blocks
    images = set()
    for root in ("dense", "sparse", "a.tar", "b.tar"):
        tncfs.mkfs("a.img", root, size="4M", coders=["zlib", "zstd"], force=True)
        images.add((tmp_path / "a.img").read_bytes())
    assert len(images) == 1
    assert tncfs.fsck("a.img").clean
    with tncfs.open("a.img") as volume:
        assert {name: volume.read_bytes(name) for name in CONTENTS} == CONTENTS
        with volume.open("tiny", "r+b") as file:
            file.write(b"x")
        assert volume.read_bytes("tiny") == b"x" + bytes(99)


def test_the_holes_of_identical_files_are_not_read(tmp_path):
    (tmp_path / "tree").mkdir()
    for name in "ab":
        with open(tmp_path / "tree" / name, "wb") as file:
            file.seek(1 << 40)
            file.write(b"end")
    tncfs.mkfs(tmp_path / "a.img", tmp_path / "tree", size="4M", coders=["zstd"])
    assert tncfs.info(tmp_path / "a.img")["files"]["shared_bytes"] > 1 << 40


@pytest.mark.parametrize(
    ("size", "count", "message"),
    [
        (["--size", "4M"], 2**20, "line 1: so many files do not fit a chip of 4 MiB"),
        (["--size", "2M"], 20_000, "line 2: so many files do not fit a chip of 2 MiB"),
        ([], 2**20, "line 2: the table's counts add up to more than 1048576"),
    ],
)
def test_too_many_devices_are_refused_in_little_memory(tncfs, tmp_path, size, count, message):
    (tmp_path / "table").write_text("".join(f"/dev/x{n}_ c 600 0 0 {n} 0 0 1 {count}\n" for n in range(5)))
    result = tncfs(
        *("mkfs", "a.img", "--devtable", "table", *size),
        status=1,
        env={"OPENBLAS_NUM_THREADS": "1"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (400 << 20,) * 2),
    )
    assert message in result.stderr


def test_too_many_members_are_refused_before_the_last_is_read(tmp_path):
    headers = (tarfile.TarInfo(f"{n:099}").tobuf() for n in range(17_000))
    (tmp_path / "a.tar").write_bytes(b"".join(headers) + b"damage")
    with pytest.raises(tncfs.Error, match="so many files do not fit a chip of 2 MiB"):
        tncfs.mkfs(tmp_path / "a.img", tmp_path / "a.tar", size="2M")


def test_the_option_that_the_error_names_is_taken(tncfs, tmp_path):
    (tmp_path / "a.tar").write_bytes(tarfile.TarInfo("f").tobuf())
    command = ["mkfs", "a.img", "--root", "a.tar", "--size", "4M", "--coders", "none"]
    tncfs(*command, tncfs(*command, status=1).stderr.split()[-1])
    assert tncfs("ls", "a.img").stdout == "f\n"
