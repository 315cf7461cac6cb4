import json
import subprocess

import pytest
import tncfs as api

from tests.tools.test_manual import examples

SAVE = ("--run", "echo 1234 > state; sync state", "--every", "10s")
SMALL = ("--size", "2M", "--page-size", "512", "--erase-size", "16K")


def test_the_gate_the_json_and_the_page(tncfs, tmp_path):
    run = f"echo x >> {tmp_path}/runs; echo 1234 > '<b>'; sync '<b>'"
    options = ("wear", "--run", run, "--every", "1s", "--like", "ubifs,jffs2", *SMALL, "-o", "wear.html")
    result = json.loads(tncfs(*options, "--min-years", 5, "--json", status=1).stdout)
    assert (tmp_path / "runs").read_text() == "x\n"
    ubifs, jffs2 = result["filesystems"].values()
    assert ubifs["years"] < 5 < jffs2["years"] and result["too_short"] == ["ubifs"]
    assert [(file["path"], file["share"]) for file in ubifs["files"]] == [("/<b>", 1)]
    page = (tmp_path / "wear.html").read_text()
    assert "/&lt;b&gt;" in page and "/<b>" not in page and page.count('life" x2=') == 2
    assert tncfs(*options, "--min-years", 1).stdout.endswith("PASSED: none ends before 1 year.\n")


def test_a_volume_that_fills_fails_the_gate():
    result = api.wear("seq 9999 >> log", every="1h", like="jffs2", chip="w25q32jv", min_years=1)
    assert result.too_short == ["jffs2"]
    assert "JFFS2: full on day" in str(result) and "no steady state" in " ".join(result.assumptions)
    assert "not checked against the kernel on NOR" in str(result)


def test_a_run_that_writes_nothing_says_so():
    result = api.wear("cat f; sync", setup="echo a > f", every=1, min_years=10)
    assert "writes nothing" in str(result) and not result.too_short
    assert [(life.erases_per_run, life.years) for life in result.filesystems.values()] == [(0, None)] * 3


def test_a_run_that_writes_only_outside_the_volume_is_told_where(tmp_path):
    result = api.wear(f"echo x > {tmp_path}/outside", every=1)
    assert result.writes_nothing and f"{tmp_path}/outside" in " ".join(result.assumptions)


def test_an_image_that_knows_its_size_is_a_partition_of_the_chip(tmp_path):
    api.mkfs(tmp_path / "image", size="8M")
    partition, whole = (
        api.wear("true", every=1, chip="W25N01GV", image=image) for image in (tmp_path / "image", None)
    )
    assert (partition.chip.size, whole.chip.size) == (8 << 20, 128 << 20)
    assert "share the wear" in str(whole) and "share the wear" not in str(partition)


def test_an_update_of_a_part_of_a_file_is_said_to_hit_the_same_bytes_again():
    run = "for name in ring state; do echo 1 | dd of=$name conv=notrunc status=none; done"
    result = api.wear(run, setup="seq 9999 > ring; echo 0 > state", every=60, like="ubifs", size="8M")
    assert "overwrites the same bytes of /ring. " in " ".join(result.assumptions)


def test_an_endurance_that_mkfs_assumed_is_still_called_assumed(tmp_path):
    api.mkfs(tmp_path / "assumed", chip="W25N01GV", size="8M")
    api.mkfs(tmp_path / "known", chip="W25N02KV", size="8M")

    def is_flagged(image, **options):
        result = api.wear("true", every=1, image=tmp_path / image, **options)
        return "that figure was assumed" in " ".join(result.assumptions)

    assert is_flagged("assumed")
    assert not is_flagged("assumed", endurance=100_000) and not is_flagged("known")


def test_an_image_gives_the_geometry_the_compressor_and_the_journal_and_stays_as_it_is(tmp_path):
    (tmp_path / "root").mkdir()
    (tmp_path / "root/state").write_text("old")

    def estimate(journal):
        image = tmp_path / "root.ubifs"
        options = ["-m", "4096", "-e", "253952", "-c", "500", "-x", "zlib", "-j", journal]
        subprocess.check_call(["mkfs.ubifs", *options, "-r", tmp_path / "root", "-o", image])
        before = image.read_bytes()
        result = api.wear(SAVE[1], every=10, image=image, like="ubifs")
        assert image.read_bytes() == before
        return result

    small, large = estimate("1MiB"), estimate("8MiB")
    assert (small.chip.page_size, small.chip.erase_size) == (4096, 256 << 10)
    assert "UBIFS has zlib, the image's journal" in str(small)
    assert small.filesystems["ubifs"].years * 1.1 < large.filesystems["ubifs"].years


def test_a_filesystem_that_has_no_room_is_named_and_the_others_are_estimated():
    setup = "head -c 1350000 /dev/urandom > static"
    options = {"every": 10, "setup": setup, "size": "2M", "page_size": 512, "erase_size": "16K"}
    result = api.wear(SAVE[1], like="ubifs,jffs2", min_years=0.1, **options)
    assert "UBIFS: the files do not fit in 2 MiB" in str(result) and result.too_short == ["ubifs"]
    assert result.filesystems["jffs2"].years > 0
    with pytest.raises(api.Error, match="give a larger --size"):
        api.wear(SAVE[1], like="ubifs", **options)


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"every": "soon"}, ValueError, "not a span of time"),
        ({"every": "0s"}, ValueError, "0.001 or more"),
        ({"every": None}, TypeError, "must be a number"),
        ({"min_years": float("nan")}, ValueError, "min_years must be"),
        ({"like": "ext4"}, ValueError, "no wear model of 'ext4'"),
        ({"like": []}, ValueError, "choose from"),
        ({"compressor": "xz"}, ValueError, "unknown compressor"),
        ({"endurance": 0}, ValueError, "endurance must be 1 or more"),
        ({"chip": "W25N01G"}, api.Error, "did you mean W25N01GV"),
        ({"chip": "W25Q64JV", "size": "16M"}, api.Error, "does not fit on W25Q64JV"),
        ({"page_size": 3000}, api.Error, "page size 3000"),
        ({"image": "missing.ubi"}, api.Error, "missing.ubi does not exist"),
        ({"output": "precious"}, api.Error, "exists"),
    ],
)
def test_a_slip_is_refused_before_the_program_runs(options, kind, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "precious").write_text("mine")
    with pytest.raises(kind, match=message):
        api.wear(f"touch {tmp_path}/ran", **{"every": 10, **options})
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_the_example_of_the_manual_runs(tmp_path):
    script = "".join(examples("docs/wear.md", "sh")[:1])
    (shown,) = examples("docs/wear.md", "text")
    output = subprocess.check_output(["bash", "-ec", script], cwd=tmp_path, text=True)
    assert [line.split(":")[0] for line in output.splitlines() if line[:1].strip()] == [
        line.split(":")[0] for line in shown.splitlines() if line[:1].strip()
    ]
