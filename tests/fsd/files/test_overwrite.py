"""What needs no more room succeeds on a full volume."""

import errno
import itertools
import random
from contextlib import suppress

import pytest

from fsd.files.namespace import WHITEOUT
from fsd.files.records import BLOCK, ROOT
from tests.fsd.support import (
    GEOMETRIES,
    assert_clean,
    assert_holds,
    fill,
    get,
    mount,
    names,
    new_chip,
    noise,
    put,
)


def fill_to_the_last_byte(fs):
    number = put(fs, b"filler", b"")
    for size in (1 << 20, 200, 1):
        with pytest.raises(OSError, match="No space"):
            for seed in itertools.count():
                fs.write(number, fs.inode(number).size, noise(size, f"{size} {seed}"))
    return get(fs, b"filler")


def text(rng, size):
    return b"".join(b"%d sensor %d\n" % (rng.random() * 1e9, rng.random() * 99) for _ in range(size))[:size]


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_a_ring_is_overwritten_again_and_again_while_another_writer_takes_every_byte(geometry):
    chip, rng = new_chip(geometry, fanout=64, models=[]), random.Random(1)
    fs, ring = mount(chip), bytearray(noise(30 * BLOCK + 77))
    number = put(fs, b"ring", bytes(ring))
    for _ in range(3):
        filler = fill_to_the_last_byte(fs)
        for _ in range(geometry.size // BLOCK // 6):
            at = rng.randrange(len(ring))
            data = rng.randbytes(min(rng.choice([1, 512, BLOCK, 9 * BLOCK]), len(ring) - at))
            assert fs.write(number, at, data) == len(data)
            ring[at : at + len(data)] = data
            assert fs.store.available >= 0
        fs.sync()
        chip = chip.snapshot()
        fs = mount(chip)
    assert_holds(fs, {b"ring": ring, b"filler": filler})
    assert_clean(chip)


def test_every_small_file_can_be_overwritten_although_its_times_take_more_bytes():
    now = 0
    fs = mount(new_chip(fanout=64, models=[]), clock=lambda: now)
    filler = noise((fs.usage().free_blocks - 50) * BLOCK)
    put(fs, b"filler", filler)
    files = fill(fs, 20)
    now = 1 << 62
    assert len(files) > 1000
    for name, data in files.items():
        assert fs.write(fs.names.lookup(ROOT, name).number, 0, data[::-1]) == len(data)
    assert fs.store.available >= 0
    assert_holds(fs, {b"filler": filler} | {name: data[::-1] for name, data in files.items()})


def test_a_log_that_compresses_about_as_before_fits_and_noise_in_its_place_does_not():
    fs, rng = mount(new_chip()), random.Random(2)
    number = put(fs, b"log", text(rng, 8 * BLOCK))
    fill_to_the_last_byte(fs)
    for turn in range(100):
        assert fs.write(number, turn % 8 * BLOCK, text(rng, BLOCK // 16) * 16) == BLOCK
        assert fs.write(number, turn % 8 * BLOCK, text(rng, BLOCK)) == BLOCK
    before = get(fs, b"log")
    with pytest.raises(OSError, match="No space"):
        fs.check_room(number, 0, noise(8 * BLOCK))
    assert get(fs, b"log") == before
    assert fs.write(number, 0, noise(8 * BLOCK)) < 8 * BLOCK


def test_nothing_takes_the_room_that_replacing_needs():
    chip = new_chip(models=[])
    fs = mount(chip)
    ring, cut = put(fs, b"ring", noise(2 * BLOCK)), put(fs, b"cut", noise(3 * BLOCK))
    put(fs, b"0", b"moves")
    fill_to_the_last_byte(fs)
    with pytest.raises(OSError) as caught:
        for count in range(1000):
            fs.names.rename(ROOT, b"%d" % count, ROOT, b"%d" % (count + 1), WHITEOUT)
    assert caught.value.errno == errno.ENOSPC and count > 10
    assert b"%d" % (count + 1) not in names(fs)
    with suppress(OSError):
        fs.names.rename(ROOT, b"filler", ROOT, b"f" * 255)
    assert fs.write(ring, 0, noise(2 * BLOCK, 1)) == 2 * BLOCK
    fs.names.rename(ROOT, b"ring", ROOT, b"gnir")
    fs.update(ring, mode=0o600, mtime=5)
    fs.update(cut, size=2 * BLOCK - 1)
    fs.close()
    assert get(mount(chip), b"gnir") == noise(2 * BLOCK, 1)
    assert_clean(chip)
