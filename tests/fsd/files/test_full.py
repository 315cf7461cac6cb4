import errno
import random

import pytest

from flashsim import Geometry
from fsd.files.records import BLOCK, ROOT
from tests.fsd.support import (
    FILE,
    GEOMETRIES,
    assert_clean,
    assert_holds,
    empty,
    fill,
    get,
    mount,
    new_chip,
    noise,
    put,
)


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize("size", [100, 3000, 1 << 20])
def test_filling_and_emptying_returns_the_same_free_space(geometry, size):
    chip = new_chip(geometry, fanout=64, models=[])
    fs, free = mount(chip), set()
    for _ in range(2 if size == 100 else 5):
        files = fill(fs, size)
        fs.close()
        fs = mount(chip)
        assert_holds(fs, files)
        empty(fs)
        free.add(fs.usage().free_blocks)
    fs.close()
    assert_clean(chip)
    assert free == {mount(new_chip(geometry, fanout=64, models=[])).usage().free_blocks}


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize("size", [300, 20_000])
def test_a_full_volume_recovers_deletes_truncates_and_refills(geometry, size):
    chip, rng = new_chip(geometry, fanout=16, models=[]), random.Random(size)
    fs = mount(chip)
    files = fill(fs, size)
    for turn in range(25):
        fs.sync()
        chip = chip.snapshot()
        fs = mount(chip)
        for name in rng.sample(sorted(files), 3):
            if rng.random() < 0.5:
                fs.names.remove(ROOT, name, is_directory=False)
                del files[name]
            else:
                files[name] = files[name][: rng.randrange(size)]
                fs.update(fs.names.lookup(ROOT, name).number, size=len(files[name]))
        files |= fill(fs, size, b"t%d-" % turn)
    fs.close()
    assert_holds(mount(chip), files)
    assert_clean(chip)


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_what_df_promises_fits_among_garbage(geometry):
    fs = mount(new_chip(geometry, models=[]))
    for name in list(fill(fs, 2500))[::3]:
        fs.names.remove(ROOT, name, is_directory=False)
    data = noise(fs.usage().free_blocks * BLOCK)
    assert len(data) > 50_000
    put(fs, b"n" * 255, data)
    fs.sync()
    assert get(fs, b"n" * 255) == data


def test_enospc_comes_from_the_write_and_leaves_no_trace():
    chip = new_chip()
    fs = mount(chip)
    number = fs.names.create(ROOT, b"big", FILE).number
    data = noise(4 << 20)
    taken = fs.write(number, 0, data)
    with pytest.raises(OSError, match="No space") as caught:
        fs.write(number, taken, data[taken:])
    assert caught.value.errno == errno.ENOSPC
    fs.close()
    assert get(mount(chip), b"big") == data[:taken]


def test_one_file_can_take_94_percent_of_the_default_chip_with_2_percent_bad():
    geometry = Geometry(128 << 20, 2048, 128 << 10)
    fs = mount(new_chip(geometry, fanout=64, models=[], bad=range(0, 1000, 50)))
    number, data, size = fs.names.create(ROOT, b"big", FILE).number, noise(1 << 20), 0
    while (taken := fs.write(number, size, data)) == len(data):
        size += taken
    fs.close()
    assert size + taken >= 0.94 * geometry.size


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_overwriting_five_times_the_chip_on_a_nearly_full_volume(geometry):
    chip, rng = new_chip(geometry, fanout=64, models=[]), random.Random(5)
    fs = mount(chip)
    data = bytearray(noise(int(fs.usage().free_blocks * 0.9) * BLOCK))
    number = put(fs, b"big", bytes(data))
    for _ in range(5 * geometry.size // BLOCK):
        at = rng.randrange(len(data) // BLOCK) * BLOCK
        data[at : at + BLOCK] = block = rng.randbytes(BLOCK)
        assert fs.write(number, at, block) == BLOCK
    fs.close()
    assert get(mount(chip), b"big") == data
    assert_clean(chip)
