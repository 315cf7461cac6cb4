"""A top ring that needs one more block after a cut must not take one that the next mount may need."""

import io

import pytest

from flashsim import Chip, PowerCut
from fsd.admin.export import export
from fsd.errors import Damage, WornOut
from fsd.store.engine import Engine
from fsd.store.store import Store
from fsd.volume.root import Root
from tests.fsd.support import ROOT, SMALL, assert_holds, mount, new_chip, noise, put

PAGES = SMALL.pages_per_block
READINGS = 6  # Mounts of each state. Its unstable pages read anew at each.


def cut_at(chip, is_it, tear):
    """Cut the power in the first program whose erase block and page pass the test."""

    def watch(operation):
        if operation.kind == "program" and is_it(*divmod(operation.address, PAGES)):
            chip.cut_after(1, tear)

    chip.observer = watch


def after_a_failure_and_two_cuts(seed):
    """A commit frees the journal's blocks, and its rotation is cut. So is the recovery, in its new block."""
    chip = new_chip(fanout=64, models=[], seed=seed)
    fs = mount(chip)
    put(fs, b"data", b"first")
    fs.sync()
    engine = fs.store.engine
    top = engine.root.top
    while top._may_append():
        engine.commit()
    for version in range(3):
        put(fs, b"data", noise(20000, version))
        fs.sync()
    failing, other = top._plan_rotation(engine.blocks, None).spares
    chip.wear_out(failing)
    cut_at(chip, lambda block, page: (block, page) == (other, 1), "unstable")
    with pytest.raises(PowerCut):
        engine.commit()
    chip = chip.snapshot()
    cut_at(chip, lambda *_: True, "clean")
    with pytest.raises(PowerCut):
        put(mount(chip), b"other", b"more")
    return chip


def check_fallbacks():
    for seed in range(20):
        chip = after_a_failure_and_two_cuts(seed)
        for reading in range(READINGS):
            assert_holds(mount(chip.snapshot(seed=reading), writable=False), {b"data": noise(20000, 2)})


def test_the_journal_of_a_fallback_is_not_taken(monkeypatch):
    check_fallbacks()
    monkeypatch.setattr(Root, "_needed_after_a_cut", lambda *_: set())
    with pytest.raises((Damage, AssertionError)):
        check_fallbacks()


def flashed(chip, base=None):
    stream = io.BytesIO()
    export(Store.open(chip, writable=False), stream, base=base and Store.open(base, writable=False))
    data = stream.getvalue()
    partition = Chip.in_memory(SMALL._replace(size=4 << 20))
    for page, start in enumerate(range(0, len(data), SMALL.page_size)):
        content = data[start : start + SMALL.page_size]
        if content.strip(b"\xff"):
            partition.program(page, content)
    return partition


def test_an_empty_block_of_an_export_is_not_taken_while_its_header_counts():
    chip = new_chip(fanout=64, models=[])
    files = {b"kept": noise(1500000, 2)}
    put(fs := mount(chip), b"deleted", noise(36000, 1))
    put(fs, b"kept", files[b"kept"])
    fs.close()
    base = flashed(chip)
    (fs := mount(chip)).names.remove(ROOT, b"deleted", is_directory=False)
    fs.close()
    chip = flashed(chip, base)
    engine = Engine.open(chip)
    assert any(engine.table.is_free(block) for block in range(1, 8))
    # The first two attempts write their record, so the third finds both of its blocks in doubt.
    for cut_operation in (4, 4, 3):
        chip.cut_after(cut_operation, "clean")
        with pytest.raises(PowerCut):
            mount(chip)
        chip = chip.snapshot()
    assert_holds(mount(chip), files)


def test_blocks_that_are_passed_over_stay_free():
    blocks = Engine.open(new_chip()).blocks
    table = blocks.table
    free = [block for block in range(SMALL.blocks) if table.is_free(block)]
    assert blocks.take_other_than(free[:-1]) == free[-1]
    with pytest.raises(WornOut):
        blocks.take_other_than(free)
    assert [block for block in range(SMALL.blocks) if table.is_free(block)] == free[:-1]
    assert table.free == len(free) - 1
