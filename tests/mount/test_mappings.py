"""Writes through mmap, and their ordinary look-alikes."""

import errno
import mmap
import os
import random
from contextlib import suppress

import pytest
import tncfs

from tests.fsd.support import noise
from tests.mount.support import content

PAGE = mmap.PAGESIZE
OLD = 1_000_000


@pytest.fixture
def small(image):
    tncfs.mkfs(image, size="2M", page_size=512, erase_size="16K", force=True)
    return image


def fill(path, leave):
    with open(path, "ab", buffering=0) as file:
        with suppress(OSError):
            while True:
                file.write(noise(1 << 16, file.tell()))
        file.truncate(max(0, os.fstat(file.fileno()).st_size - leave))


@pytest.mark.parametrize("seed", range(2))
def test_every_acknowledged_byte_is_found_on_a_volume_that_keeps_filling_up(small, tmp_path, seed):
    rng, size = random.Random(seed), 96 * PAGE + 123
    acknowledged, outcomes = {}, set()
    with tncfs.mount(small, tmp_path / "mnt", f"log={tmp_path}/log") as mounted:
        for name in "abc":
            pages = acknowledged[name] = {}
            with open(mounted.path / name, "w+b", buffering=0) as file:
                file.truncate(size)
                view = mmap.mmap(file.fileno(), 0)
                for _ in range(15):
                    fill(mounted.path / "filler", rng.randrange(20 * PAGE))
                    start = rng.randrange(size)
                    end = min(size, start + rng.randrange(1, 40 * PAGE))
                    view[start:end] = rng.randbytes(end - start)
                    touched = {at: view[at : at + PAGE] for at in range(start - start % PAGE, end, PAGE)}
                    try:
                        view.flush() if rng.random() < 0.5 else os.fsync(file.fileno())
                        pages |= touched
                        outcomes.add(0)
                    except OSError as error:
                        outcomes.add(error.errno)
                        for at in touched:
                            pages.pop(at, None)
                view.close()
        mounted.powercut()
    assert outcomes == {0, errno.ENOSPC} and sum(map(len, acknowledged.values())) > 20
    assert "No space left" in (tmp_path / "log").read_text()
    with tncfs.mount(small, tmp_path / "mnt") as mounted:
        for name, pages in acknowledged.items():
            data = (mounted.path / name).read_bytes()
            assert [at for at, page in pages.items() if data[at : at + PAGE] != page] == []
    assert tncfs.fsck(small).clean


def test_what_may_be_a_write_back_cut_at_an_older_size_is_never_cut_short(small, tmp_path):
    with tncfs.mount(small, tmp_path / "mnt") as mounted, open(mounted.path / "a", "w+b", 0) as file:
        file.truncate(64 * PAGE)
        fill(mounted.path / "filler", 4 * PAGE)
        with pytest.raises(OSError, match="No space left"):
            file.write(noise(12 * PAGE + 123))


def test_a_write_back_that_fails_at_munmap_reaches_the_next_fsync(small, tmp_path):
    with tncfs.mount(small, tmp_path / "mnt") as mounted, open(mounted.path / "a", "w+b", 0) as file:
        file.truncate(64 * PAGE)
        fill(mounted.path / "filler", 8 * PAGE)
        view = mmap.mmap(file.fileno(), 0)
        view[:] = noise(64 * PAGE)
        other = os.open(mounted.path / "a", os.O_RDONLY)
        view.close()
        with pytest.raises(OSError, match="No space"):
            os.fsync(other)
        os.close(other)


@pytest.mark.parametrize("mode", [os.O_RDWR, os.O_WRONLY])
def test_an_ordinary_write_into_a_hole_leaves_just_what_it_reports(small, tmp_path, mode):
    data, taken = noise(30 * PAGE), 0
    with tncfs.mount(small, tmp_path / "mnt") as mounted:
        fd = os.open(mounted.path / "a", mode | os.O_CREAT)
        os.ftruncate(fd, len(data))
        fill(mounted.path / "filler", 8 * PAGE)
        with suppress(OSError):
            taken = os.pwrite(fd, data, 0)
        os.fsync(fd)
        os.close(fd)
    assert taken < len(data) and content(small, "a") == data[:taken].ljust(len(data), b"\0")


def test_a_store_counts_for_the_mtime_from_when_it_was_made(mnt):
    def keeps_old_mtime(before, after):
        with open(mnt / "a", "r+b", 0) as file, mmap.mmap(file.fileno(), 0) as view:
            for page in before:
                view[page * PAGE] ^= 1
            os.utime(mnt / "a", (OLD, OLD))
            for page in after:
                if page == "write":
                    os.pwrite(file.fileno(), noise(PAGE, 1), 3 * PAGE)
                else:
                    view[page * PAGE] ^= 1
        return (mnt / "a").stat().st_mtime == OLD

    (mnt / "a").write_bytes(noise(4 * PAGE + 5))
    assert keeps_old_mtime([0], [])
    assert keeps_old_mtime([0, 2, 4], [])
    assert not keeps_old_mtime([], [0])
    assert not keeps_old_mtime([0], [2])
    assert not keeps_old_mtime([0, 1], ["write"])
