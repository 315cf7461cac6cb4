"""The figures. tests/kernel/wear holds those of UBIFS and JFFS2 against Linux."""

import ctypes
import os
import random
import re
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
import tncfs
from tncfs.crash.volumes import empty_volume
from tncfs.lifetime.models.compression import Compressor, lzo_size

from flashsim import Geometry
from fsd.admin.ageing import age
from fsd.files.filesystem import Filesystem
from fsd.files.records import BLOCK, ROOT

SMALL = Geometry(2 << 20, 512, 16 << 10)
LARGE = Geometry(8 << 20, 2048, 128 << 10)
SAVE = "echo 1234 | dd of=state conv=notrunc{} status=none"
SYNCED, UNSYNCED = SAVE.format(",fsync"), SAVE.format("")


def life(filesystem, run, geometry=LARGE, every=10, **options):
    return tncfs.wear(run, every=every, like=filesystem, **geometry._asdict(), **options).filesystems[
        filesystem
    ]


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def writing(**files):
    def write(path):
        for name, data in files.items():
            Path(path, name).write_bytes(data)

    return write


def test_a_sync_costs_two_pages_on_ubifs_and_one_on_jffs2():
    ubifs, jffs2 = (life(name, SYNCED, setup=UNSYNCED) for name in ("ubifs", "jffs2"))
    # A LEB has 62 pages. On so small a volume, every fourth brings a commit, which erases one more.
    assert ubifs.erases_per_run == pytest.approx(2 / 62 * 1.25, rel=0.06)
    assert jffs2.erases_per_run == pytest.approx(1 / 64, rel=0.06)
    assert ubifs.erases_per_day == pytest.approx(ubifs.erases_per_run * 8640)
    assert ubifs.years == pytest.approx(64 * 100_000 / ubifs.erases_per_day / 365.25)


def test_unsynced_writes_merge_in_the_cache_of_ubifs_and_jffs2_has_none():
    save = writing(state=noise(20_000))

    def often_over_seldom(filesystem, geometry):
        often, seldom = (life(filesystem, save, geometry, every, setup=save) for every in (3, 60))
        return often.erases_per_run / seldom.erases_per_run

    assert often_over_seldom("ubifs", SMALL) == pytest.approx(3 / 33, rel=0.25)
    assert often_over_seldom("jffs2", LARGE) == pytest.approx(1, rel=0.1)


def test_compression_counts():
    save = writing(state=b"".join(b"%6d\n" % number for number in range(6000)))
    costs = [
        life("ubifs", save, SMALL, 60, compressor=name).erases_per_run for name in ("none", "lzo", "zlib")
    ]
    assert costs[0] > 1.2 * costs[1] > 1.2**2 * costs[2]


def update_table(seed, write):
    rng = random.Random(seed)
    for _ in range(40):
        write(rng.randrange(100) * BLOCK, rng.randbytes(BLOCK))


def updating(path):
    with open(Path(path, "table"), "r+b", buffering=0) as file:
        update_table(0, lambda offset, data: (os.pwrite(file.fileno(), data, offset), os.fsync(file)))


def test_a_fuller_ubifs_costs_more():
    empty, full = (
        life("ubifs", updating, SMALL, setup=writing(table=noise(100 * BLOCK), static=noise(size)))
        for size in (0, 800_000)
    )
    assert full.erases_per_run > 1.15 * empty.erases_per_run


def test_a_sync_on_a_full_jffs2_copies_a_node_of_static_data():
    full = life("jffs2", SYNCED, setup=writing(state=b"1234\n", static=noise(6_000_000)))
    assert full.erases_per_run == pytest.approx((BLOCK + 68 + 73) / LARGE.erase_size, rel=0.1)


def test_a_full_jffs2_is_told_of_the_state_that_it_may_tip_into():
    save = writing(state=noise(30_000))
    roomy, full = (
        life("jffs2", save, every=60, setup=writing(state=b"", static=noise(size)))
        for size in (4_000_000, 6_100_000)
    )
    assert roomy.years_at_worst is None and "The model is rough" in " ".join(full.notes)
    assert full.years_at_worst < full.years / 2 and "may tip" in full.notes[0]


def test_ubifs_writes_the_inode_of_an_overwritten_file_once_a_second():
    often, seldom = (life("ubifs", SYNCED, SMALL, every, setup=UNSYNCED) for every in (0.1, 1))
    assert often.erases_per_run / seldom.erases_per_run == pytest.approx(1.1 / 2, rel=0.05)


def test_tncfs_is_estimated_as_a_full_volume_erases_under_runs_that_all_differ():
    files = {"table": noise(100 * BLOCK), "static": noise(1_000_000, seed=1)}
    chip = empty_volume(SMALL)
    fs = Filesystem.open(chip)
    age(fs.store)
    numbers = {name: fs.names.create(ROOT, name.encode(), 0o100644).number for name in files}
    for name, data in files.items():
        fs.write(numbers[name], 0, data)
    counts = []
    for seed in range(30):
        update_table(seed, lambda offset, data: (fs.write(numbers["table"], offset, data), fs.sync()))
        while fs.store.tidy():
            pass
        counts.append(chip.erases)
    estimate = life("tncfs", updating, SMALL, setup=writing(**files))
    assert estimate.erases_per_run == pytest.approx((counts[29] - counts[9]) / 20, rel=0.08)


def logging(sync_every):
    def run(path):
        os.rename(Path(path, "log"), Path(path, "log.1"))
        with open(Path(path, "log"), "ab", buffering=0) as file:
            for record in range(1, 201):
                file.write(noise(180, record))
                if record % sync_every == 0:
                    os.fsync(file)
        Path(path, "state").write_text("ok")

    return run


def test_the_advice_gives_what_the_changed_program_gets():
    before, after = (life("ubifs", logging(step), every=600, setup="touch log") for step in (1, 10))
    log, state = before.files
    assert (log.path, state.path) == ("/log", "/state")
    assert log.share > 0.95 and log.share + state.share <= 1
    promised = re.fullmatch(
        r"200 syncs of 180 B .*; syncing every 10th write would give (\S+) years", log.advice
    )
    assert float(promised[1]) == pytest.approx(after.years, rel=0.1)


def executing(statements):
    def execute(path):
        with closing(sqlite3.connect(Path(path, "db"))) as database:
            database.executescript(statements)

    return execute


@pytest.mark.parametrize("mode", ["delete", "wal"])
def test_a_database_is_one_file_with_its_journal(mode):
    setup = executing(f"pragma journal_mode={mode}; create table t(a)")
    result = tncfs.wear(
        executing("insert into t values(1)"), every=60, setup=setup, like="ubifs", **SMALL._asdict()
    )
    found = result.filesystems["ubifs"]
    (database,) = found.files
    promised = re.search(r"every 10th run would give (\S+) years", database.advice)
    assert database.path == "/db" and float(promised[1]) == pytest.approx(10 * found.years, rel=0.15)
    assert "The database in /db keeps its size" in str(result)


@pytest.mark.parametrize(("filesystem", "writes"), [("ubifs", 1), ("ubifs", 20), ("tncfs", 20)])
def test_overwrites_that_merge_in_the_cache_cost_the_same_however_often_they_come(filesystem, writes):
    def overwrite(path):
        with open(Path(path, "state"), "r+b", buffering=0) as file:
            for _ in range(writes):
                os.pwrite(file.fileno(), b"1", 0)

    often, seldom = (life(filesystem, overwrite, every=every, setup=UNSYNCED) for every in (0.001, 0.5))
    assert often.years == pytest.approx(seldom.years, rel=0.05)
    assert "10th run" not in often.files[0].advice
    assert ("extrapolated" in " ".join(often.notes)) == (writes > 1)


@pytest.mark.parametrize("every", [0.001, 1])
def test_all_that_a_fast_log_appends_is_written(every):
    def append(path):
        with open(Path(path, "log"), "ab", buffering=0) as file:
            for record in range(10):
                file.write(noise(1000, record))

    found = life("ubifs", append, every=every, setup=writing(log=noise(9000)))
    # A LEB has 124 KiB, and every fourth brings a commit.
    assert found.erases_per_run == pytest.approx(10_000 / (124 << 10) * 1.25, rel=0.1)


def test_jffs2_copies_a_node_after_each_erase_as_linux_does():
    def update(path):
        rng = random.Random(0)
        with open(Path(path, "table"), "r+b", buffering=0) as file:
            for _ in range(40):
                os.pwrite(file.fileno(), rng.randbytes(BLOCK), rng.randrange(320) * BLOCK)
                os.fdatasync(file)

    found = life("jffs2", update, SMALL._replace(size=4 << 20), 30, setup=writing(table=noise(320 * BLOCK)))
    assert found.erases_per_run == pytest.approx(29.3, rel=0.1)  # the kernel's count of table-blocks


def test_a_full_ubifs_commits_early_under_files_that_never_reach_the_flash():
    def export(path):
        Path(path, "export.new").write_bytes(noise(18_000))
        Path(path, "export.new").rename(Path(path, "export"))

    roomy, full = (
        life("ubifs", export, SMALL._replace(size=4 << 20), 3, setup=writing(export=b"", static=noise(size)))
        for size in (0, 2_400_000)
    )
    assert roomy.erases_per_run == pytest.approx(0.0642, rel=0.05)  # the kernel's count of export-unsynced
    assert full.erases_per_run > 1.2 * roomy.erases_per_run
    assert "commits early" in " ".join(full.notes) and "commits early" not in " ".join(roomy.notes)


@pytest.mark.parametrize(
    ("filesystem", "usable"), [("tncfs", 0.88), ("ubifs", 0.60), ("jffs2", 0.94)], ids=lambda value: value
)
def test_a_growing_log_fills_the_volume_and_has_no_years(filesystem, usable):
    def append(path):
        with open(Path(path, "log"), "ab") as file:
            file.write(noise(10_000))

    found = life(filesystem, append, SMALL, every="1d")
    assert found.years is None and found.years_if_pruned > 1000
    assert found.full_after_days == pytest.approx(usable * SMALL.size / 10_000, rel=0.15)


def blocks_of_source():
    text = b"".join(path.read_bytes() for path in sorted(Path(tncfs.__file__).parent.glob("foreign/*.py")))
    return [text[at : at + BLOCK] for at in range(0, len(text) - BLOCK, 211)]


def test_lzo_sizes_are_those_of_the_library_that_the_kernel_has_its_code_from():
    library = ctypes.CDLL("liblzo2.so.2")  # mtd-utils needs it
    memory, out, size = (
        ctypes.create_string_buffer(1 << 17),
        ctypes.create_string_buffer(8192),
        ctypes.c_size_t(),
    )
    for data in [*blocks_of_source()[::20], noise(BLOCK), noise(100) * 20]:
        library.lzo1x_1_compress(data, ctypes.c_size_t(len(data)), out, ctypes.byref(size), memory)
        assert lzo_size(data) == pytest.approx(size.value, rel=0.03)


def test_estimated_sizes_add_up_to_the_real_ones():
    blocks = blocks_of_source()
    compressor = Compressor("lzo", 6)
    assert len(blocks) > 100
    assert sum(compressor.size(data, "") for data in blocks) == pytest.approx(
        sum(map(lzo_size, blocks)), rel=0.03
    )
