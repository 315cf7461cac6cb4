import os
import shutil

import pytest

from flashsim import (
    Chip,
    EraseError,
    Faults,
    Geometry,
    ImageBusy,
    ImageError,
    PowerCut,
    ProgramError,
    ReadError,
    RuleViolation,
    measure_wear,
)

GEOMETRY = Geometry(2 << 20, 512, 16384)
ERASED = b"\xff" * 512
DATA = bytes(range(128)) * 4


@pytest.fixture(params=["memory", "file"])
def chip(request, tmp_path):
    path = str(tmp_path / "chip")
    with Chip.in_memory(GEOMETRY) if request.param == "memory" else Chip.create(path, GEOMETRY) as chip:
        yield chip


def outcomes(chip, page, reads=40):
    seen = set()
    for _ in range(reads):
        try:
            seen.add(chip.read(page)[0])
        except ReadError:
            seen.add(None)
    return seen


def after_cut(operation, tear, seed):
    chip = Chip.in_memory(GEOMETRY, seed=seed)
    chip.program(0, DATA)
    chip.cut_after(1, tear)
    with pytest.raises(PowerCut):
        operation(chip)
    with pytest.raises(PowerCut):
        chip.read(0)
    return chip.snapshot()


def test_program_read_erase(chip):
    chip.program(33, DATA)
    assert [chip.read(page)[0] for page in (32, 33, 34)] == [ERASED, DATA, ERASED]
    chip.erase(1)
    assert chip.read(33) == (ERASED, 0)
    assert (chip.reads, chip.programs, chip.erases) == (4, 1, 1)
    assert chip.device_seconds == pytest.approx((4 * 37.8 + 212.8 + 2000) / 1e6)


@pytest.mark.parametrize(("page", "data"), [(5, DATA), (4, DATA), (6, b"short"), (4096, DATA), (-1, DATA)])
def test_rules(chip, page, data):
    chip.program(5, DATA)
    with pytest.raises(RuleViolation):
        chip.program(page, data)


def test_bad_block_takes_nothing(chip):
    chip.mark_bad(2)
    assert chip.is_bad(2)
    with pytest.raises(RuleViolation):
        chip.erase(2)


def test_a_copy_of_the_file_keeps_data_wear_and_flaws(tmp_path):
    with Chip.create(str(tmp_path / "a"), GEOMETRY) as chip:
        chip.erase(0)
        chip.erase(0)
        chip.program(0, DATA)
        chip.flip_bits(0, 3)
        chip.mark_bad(9)
    shutil.copy(tmp_path / "a", tmp_path / "b")
    with Chip.open(str(tmp_path / "b")) as chip:
        chip.snapshot().save(str(tmp_path / "c"))
    with Chip.open(str(tmp_path / "c")) as chip:
        wear = measure_wear(chip)
        assert chip.read(0) == (DATA, 3)
    assert (wear.blocks_erased, wear.pages_in_use, wear.bad_blocks, wear.max_erases) == (2, 1, 1, 2)


def test_erased_pages_take_no_disk(tmp_path):
    path = tmp_path / "big"
    with Chip.create(str(path), Geometry(64 << 30, 16384, 4 << 20)) as chip:
        for page in range(256):
            chip.program(page, b"x" * 16384)
        chip.erase(0)
    assert path.stat().st_blocks * 512 < 100_000


def test_snapshot_is_independent():
    chip = Chip.in_memory(GEOMETRY)
    chip.program(0, DATA)
    copy = chip.snapshot()
    chip.erase(0)
    copy.program(1, DATA)
    assert (copy.read(0)[0], chip.read(1)[0]) == (DATA, ERASED)


def test_clean_cut_leaves_the_operation_undone():
    assert outcomes(after_cut(lambda chip: chip.program(1, DATA), "clean", 0), 1) == {ERASED}


def test_torn_pages_lose_bits_anywhere_and_repeatably():
    torn = [after_cut(lambda chip: chip.program(1, DATA), "torn", seed).raw_page(1) for seed in range(30)]
    assert all(byte & want == want for page in torn for byte, want in zip(page, DATA, strict=True))
    assert any(page[:256] != DATA[:256] and page[-8:] == DATA[-8:] for page in torn)
    assert torn[7] == after_cut(lambda chip: chip.program(1, DATA), "torn", 7).raw_page(1)


def test_torn_erase_mixes_old_and_erased():
    pages = {after_cut(lambda chip: chip.erase(0), "torn", seed).raw_page(0) for seed in range(30)}
    assert {DATA, ERASED} < pages


@pytest.mark.parametrize("operation", [lambda chip: chip.program(1, DATA), lambda chip: chip.erase(0)])
def test_unstable_cells_flicker_and_spoil_later_data_until_erased(operation):
    seen = set()
    for seed in range(20):
        chip = after_cut(operation, "unstable", seed)
        seen.add(frozenset(outcomes(chip, 0) | outcomes(chip, 1)))
        chip.program(2, DATA)
        assert outcomes(chip, 2) == {DATA, None}
        chip.erase(0)
        chip.program(2, DATA)
        assert outcomes(chip, 2) == {DATA}
    assert len(seen) == 2
    assert all(None in outcome for outcome in seen)


def test_flips_grow_until_ecc_gives_up(chip):
    chip.program(0, DATA)
    chip.faults = Faults(bit_flip=1)
    assert [chip.read(0) for _ in range(8)] == [(DATA, flips) for flips in range(1, 9)]
    with pytest.raises(ReadError):
        chip.read(0)


def test_failed_program_keeps_earlier_pages_and_the_block_stays_failed(chip):
    chip.program(0, DATA)
    chip.faults = Faults(program_failure=1)
    with pytest.raises(ProgramError):
        chip.program(1, DATA)
    chip.faults = Faults()
    assert outcomes(chip, 0) == {DATA}
    with pytest.raises(EraseError):
        chip.erase(0)


def test_endurance():
    chip = Chip.in_memory(GEOMETRY, endurance=3)
    for _ in range(3):
        chip.erase(0)
    with pytest.raises(EraseError):
        chip.erase(0)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda raw: b"hello" * 100, "not a tncfs image"),
        (lambda raw: raw[:20], "truncated"),
        (lambda raw: raw[:-1], "truncated"),
        (lambda raw: raw[:8] + b"\x03" + raw[9:], "newer"),
        (lambda raw: raw[:14] + b"\x55" + raw[15:], "damaged header"),
    ],
)
def test_unusable_files_are_named(tmp_path, damage, message):
    path = tmp_path / "chip"
    Chip.create(str(path), GEOMETRY).close()
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ImageError, match=message):
        Chip.open(str(path))


def test_readers_share_and_a_writer_excludes(tmp_path):
    path = str(tmp_path / "chip")
    with Chip.create(path, GEOMETRY), pytest.raises(ImageBusy):
        Chip.open(path, writable=False, wait=0)
    with Chip.open(path, writable=False), Chip.open(path, writable=False), pytest.raises(ImageBusy):
        Chip.open(path, wait=0)


@pytest.mark.parametrize(
    "geometry",
    [(1 << 20, 512, 16384), (2 << 20, 1000, 16384), (2 << 20, 16384, 16384), (3000000, 512, 16384)],
)
def test_impossible_geometry_makes_no_file(tmp_path, geometry):
    with pytest.raises(ValueError, match="size"):
        Chip.create(str(tmp_path / "chip"), Geometry(*geometry))
    assert not os.listdir(tmp_path)
