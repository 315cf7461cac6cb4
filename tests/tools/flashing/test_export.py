import lzma
import random

import pytest
import tncfs as api
from google_crc32c import extend as crc32c
from tncfs.crash.selftest.flashing import exported, flash, flasher, released_volume
from tncfs.crash.selftest.workloads import shown
from tncfs.inspecting.checking import check_chip

from flashsim import Chip, Geometry
from fsd.admin.making import Store, copy_volume
from fsd.errors import Damage, FormatError, Incomplete
from fsd.files.records import ROOT
from fsd.volume.record import Record
from tests.fsd.support import (
    SMALL,
    assert_clean,
    assert_holds,
    dumped,
    fill,
    get,
    mount,
    new_chip,
    noise,
    put,
)
from tests.golden import IMAGES
from tests.tools.test_golden import assert_whole

FILES = {b"a": noise(100_000), b"b": b"text " * 5000, b"c": b""}


@pytest.fixture(scope="module")
def file():
    chip = new_chip()
    fs = mount(chip)
    put(fs, b"garbage", noise(300_000))
    fs.sync()
    fs.names.remove(ROOT, b"garbage", is_directory=False)
    for name, data in FILES.items():
        put(fs, name, data)
    fs.sync()  # the journal is not replayed yet
    return exported(chip)


def partition(size=2 << 20, bad=(), geometry=SMALL):
    chip = Chip.in_memory(geometry._replace(size=size))
    for block in bad:
        chip.mark_bad(block)
    return chip


def test_an_export_holds_live_data_only(file):
    assert len(file) == (1 + 1 + 7) * SMALL.erase_size  # header, index, data


@pytest.mark.parametrize("bad", [(), (0,), (0, 1, 2, 5, 8), range(12), range(1, 20, 2), (9, 254, 255)])
@pytest.mark.parametrize("seed", [0, 1])
def test_it_mounts_behind_any_bad_blocks_and_grows(file, bad, seed):
    chip = flash(partition(4 << 20, bad), file, random.Random(seed))
    assert_holds(fs := mount(chip, writable=False), FILES)
    fs.close()
    assert chip.programs == chip.erases == 0
    assert_clean(chip)
    files = FILES | fill(fs := mount(chip), 1 << 20)
    fs.close()
    assert sum(map(len, files.values())) > 3 << 20
    assert_holds(mount(chip), files)
    assert_clean(chip)


def test_flashing_again_over_the_volume_that_came_from_it(file):
    chip = flash(partition(), file, random.Random(0))
    for turn in range(12):
        put(fs := mount(chip), b"later", noise(100_000, turn))
        fs.close()
    chip = flash(chip, file, random.Random(0))
    assert_holds(mount(chip, writable=False), FILES)
    mount(chip).close()
    assert_holds(mount(chip), FILES)
    assert not any(noise(100_000, 11)[9000:9016] in chip.raw_page(page) for page in range(4096))


@pytest.mark.parametrize("lost", ["root", "tag"])
def test_the_skipped_blocks_are_found_again_after_a_loss(file, lost):
    chip = flash(partition(bad=(0, 3, 4, 7)), file, random.Random(0))
    if lost == "root":
        put(fs := mount(chip), b"c", b"new")
        fs.close()
        pages = [page for page in range(4096) if chip.raw_page(page).startswith(b"tncfs")]
    else:
        pages = [8 * SMALL.pages_per_block]
    for page in pages:
        chip.flip_bits(page, 100)
    assert check_chip(chip, repair=True).exit_code == 1
    assert get(mount(chip), b"b") == FILES[b"b"]
    assert get(mount(chip), b"c") == (b"new" if lost == "root" else b"")


def test_another_geometry_is_refused_by_name(file):
    chip = flash(partition(geometry=Geometry(0, 512, 32 << 10)), file + bytes(16 << 10), random.Random(0))
    with pytest.raises(
        FormatError, match=r"erase blocks of 16384 bytes, but this partition has 512 and 32768"
    ):
        mount(chip)


def test_a_partition_that_is_too_small_is_refused_by_name(file):
    with pytest.raises(FormatError, match=r"too small: the flashed file has 9 erase blocks, .* 8 good"):
        mount(flash(partition(bad=range(120)), file, random.Random(0)), writable=False)
    chip = flash(partition(bad=range(115)), file, random.Random(0))
    with pytest.raises(FormatError, match="too small to take writes"):
        mount(chip)
    assert_holds(mount(chip, writable=False), FILES)


def test_a_file_that_was_only_partly_written_is_refused_by_name(file):
    chip = partition(bad=[2])
    for operation in list(flasher(chip, file, pads=False))[:-1]:
        chip.perform(operation)
    with pytest.raises(Incomplete, match="only partly written"):
        mount(chip)


@pytest.mark.parametrize("number", range(4))
def test_format_1_is_migrated_by_a_write_and_by_nothing_else(number):
    chip = released_volume(number)
    tree = shown(chip)
    fs = mount(chip, writable=False)
    fs.close()
    assert (fs.store.engine.root.version, chip.programs, chip.erases) == (1, 0, 0)
    fs = mount(chip)
    put(fs, b"new", noise(3000))  # format 2 has more room, so it fits on the full ones too
    fs.close()
    assert mount(chip).store.engine.root.version == 2
    assert mount(chip).store.has(1 << 31), "the description's second copy"
    view = shown(chip).view()
    assert view.pop("new").content == noise(3000)
    assert view == tree.view()
    assert_clean(chip)


def test_a_migrated_image_file_is_of_a_version_that_the_release_of_format_1_refuses(tmp_path):
    (image := tmp_path / "a.img").write_bytes(lzma.decompress((IMAGES / "format-1.img.xz").read_bytes()))
    api.open(image, writable=False).close()
    assert image.read_bytes()[8] == 1
    api.open(image).close()
    assert image.read_bytes()[8] == 2
    assert_whole(image, 1)


def test_the_commands_take_a_format_1_image_to_a_board_and_back(tncfs, tmp_path):
    (tmp_path / "a.img").write_bytes(before := lzma.decompress((IMAGES / "format-1.img.xz").read_bytes()))
    tncfs("flash", "export", "a.img", "a.bin")
    assert (tmp_path / "a.img").read_bytes() == before
    tncfs("flash", "load", "a.bin", "board.img", "--size", "4M", "--bad", "0,5,20")
    for turn, bad in (("flashed", 2), ("written", 3)):  # only a writer notes a bad block behind the file
        tncfs("flash", "dump", "board.img", f"{turn}.raw")
        tncfs("flash", "load", f"{turn}.raw", f"{turn}.img")
        assert_whole(tmp_path / f"{turn}.img", 1)
        facts = api.info(tmp_path / f"{turn}.img")
        assert (facts["geometry"]["size"], facts["flash"]["bad_blocks"]) == (4 << 20, bad)
        api.open(tmp_path / "board.img").close()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["a.bin", "--bad", "1;2"], "not a list of erase blocks"),
        (["a.bin", "--bad", "128"], "has no block 128"),
        (["a.bin", "--bad", ",".join(map(str, range(120)))], "too small"),
        (["a.bin", "--size", "2100000"], "not a multiple"),
        (["a.bin", "--page-size", "2048"], "was made for pages of 512"),
        (["a.bin", "--size", "0"], "must be above 0"),
        (["short.bin"], "is incomplete"),
    ],
)
def test_load_refuses_by_name(tncfs, tmp_path, file, arguments, message):
    (tmp_path / "a.bin").write_bytes(file)
    (tmp_path / "short.bin").write_bytes(file[: -SMALL.erase_size])
    assert message in tncfs("flash", "load", arguments[0], "b.img", *arguments[1:], status=None).stderr
    assert not (tmp_path / "b.img").exists()


@pytest.mark.parametrize("erase_size", ["16K", "128K"])
def test_the_smallest_chip_takes_writes_and_its_own_export(tmp_path, erase_size):
    (tmp_path / "tree").mkdir()
    for number in range(40):
        (tmp_path / "tree" / str(number)).write_bytes(noise(60_001, number))
    options = {"erase_size": erase_size, "page_size": 1024, "coders": ["zlib"]}
    api.mkfs(tmp_path / "a.img", tmp_path / "tree", size="min", **options)
    geometry = api.info(tmp_path / "a.img")["geometry"]
    with pytest.raises(api.Error, match="too much for a chip"):
        api.mkfs(
            tmp_path / "b.img", tmp_path / "tree", size=geometry["size"] - geometry["erase_size"], **options
        )
    api.flash_export(tmp_path / "a.img", tmp_path / "a.bin")
    api.flash_load(tmp_path / "a.bin", tmp_path / "b.img", bad=[0])
    for name in ("a.img", "b.img"):
        with api.open(tmp_path / name) as volume:
            for turn in range(100):
                volume.write_bytes("/new", noise(8000, turn))
                volume.sync()
        assert api.fsck(tmp_path / name).problems == []


def test_nothing_needs_the_last_page_that_a_flasher_programs(file):
    chip = partition()
    *_, last = operations = list(flasher(chip, file, pads=False))
    for operation in operations:
        chip.perform(operation)
    mount(chip).close()
    chip.flip_bits(last.address, 100)  # a cut had left it unstable
    assert_holds(mount(chip), FILES)


def other_version(file):
    """Of the same layout and with the same last page, but with other bytes."""
    chip = flash(partition(), file, random.Random(0))
    put(fs := mount(chip, clock=lambda: 0), b"a", noise(4096, 7))
    fs.close()
    return exported(chip)


def test_a_file_that_was_partly_written_over_its_earlier_version_is_refused(file):
    chip = flash(partition(), other_version(file), random.Random(0))
    with pytest.raises(Incomplete):
        mount(flash(chip, file[: 5 * SMALL.erase_size], random.Random(0)))


def test_an_older_volume_does_not_stand_in_for_a_file_that_has_lost_its_header(file):
    chip = flash(partition(bad=[2]), other_version(file), random.Random(0))
    put(fs := mount(chip), b"older", noise(300_000))
    fs.close()
    chip = flash(chip, file, random.Random(0))
    for page in range(SMALL.pages_per_block):
        chip.flip_bits(page, 100)
    with pytest.raises(Damage, match="header of a flashed file is lost"):
        mount(chip)
    assert check_chip(chip, repair=True).exit_code == 1
    assert_holds(mount(chip), FILES)


def test_a_copy_takes_no_more_room_than_its_source_promised():
    source, target = (Store.format(Chip.in_memory(SMALL), 64, ()) for _ in range(2))
    source.apply((), [(number << 32, b"tiny") for number in range(1, 20_000)])
    copy_volume(source, target)
    assert target.available >= source.available - 1000


def used(chip, file, mounts=4):
    chip = flash(chip, file, random.Random(0))
    for turn in range(mounts):
        put(fs := mount(chip), b"older", noise(30_000, turn))
        fs.close()
    return chip


@pytest.mark.parametrize("mounts", [1, 2, 3])
def test_a_volume_of_a_later_format_may_lie_behind_it(file, monkeypatch, mounts):
    def encode(record, index, encode=Record.encode):
        page = bytearray(encode(record, index))
        size = int.from_bytes(page[8:10], "little") - 4
        page[10] = 3
        page[size : size + 4] = crc32c(index, bytes(page[:size])).to_bytes(4, "little")
        return bytes(page)

    chip = used(partition(), file, mounts)
    with monkeypatch.context() as patch:
        patch.setattr(Record, "encode", encode)
        put(fs := mount(chip), b"newer", b"")
        fs.close()
    with pytest.raises(FormatError, match="has format 3"):
        mount(chip)
    chip = flash(chip, file, random.Random(0))
    assert_holds(mount(chip, writable=False), FILES)
    assert_clean(chip)
    mount(chip).close()
    assert_holds(mount(chip), FILES)


class Forgetful:
    """As NOR, which has no marks for bad blocks."""

    def __init__(self, chip):
        self.chip, self.bad = chip, set()

    def __getattr__(self, name):
        return getattr(self.chip, name)

    def is_bad(self, block):
        return block in self.bad

    def mark_bad(self, block):
        self.bad.add(block)
        return False


@pytest.mark.parametrize("stuck", [[0], [126, 127]], ids=["header", "older root"])
def test_no_write_is_taken_that_a_block_which_stays_would_hide(file, stuck):
    chip = flash(used(partition(), other_version(file)), file, random.Random(0))
    for block in stuck:
        chip.wear_out(block)
    for _ in range(2):
        assert_holds(fs := mount(Forgetful(chip)), FILES)
        with pytest.raises(OSError, match="neither erased nor marked bad"):
            put(fs, b"new", b"lost")
    put(fs := mount(chip), b"new", b"kept")
    fs.close()
    assert_holds(mount(chip), FILES | {b"new": b"kept"})


def test_a_block_that_goes_bad_is_told_from_a_skipped_one_with_older_data(file):
    chip = used(partition(), other_version(file))
    chip.mark_bad(6)
    chip = flash(chip, file, random.Random(0))
    chip.erase(5)
    chip.mark_bad(5)
    assert mount(chip, writable=False).store.engine.pages.skipped == (6,)


def test_too_many_skipped_blocks_are_refused_by_name(file):
    chip = flash(partition(8 << 20, bad=range(3, 200)), file, random.Random(0))
    with pytest.raises(FormatError, match=r"skipped 197 bad erase blocks.*read-only"):
        mount(chip)
    assert_holds(mount(chip, writable=False), FILES)


def test_an_older_volume_does_not_stand_in_for_a_file_in_a_dump(tmp_path, file):
    chip = used(partition(), other_version(file))
    for block in range(9):
        chip.mark_bad(block)
    (tmp_path / "a.raw").write_bytes(dumped(flash(chip, file, random.Random(0))))
    api.flash_load(tmp_path / "a.raw", tmp_path / "a.img")
    with Chip.open(str(tmp_path / "a.img")) as loaded:
        assert_holds(mount(loaded, writable=False), FILES)
