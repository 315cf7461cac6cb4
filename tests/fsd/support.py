"""Volumes on chips in memory."""

import errno
import random
import stat

from tncfs.crash.volumes import format_chip
from tncfs.inspecting.checking import check_chip

from compressors import Model
from flashsim import Chip, Geometry
from fsd.files.filesystem import Filesystem, Options
from fsd.files.records import ROOT
from fsd.settings import DEFAULT_FANOUT

FILE, DIRECTORY = stat.S_IFREG | 0o644, stat.S_IFDIR | 0o755
SMALL = Geometry(2 << 20, 512, 16 << 10)
GEOMETRIES = [SMALL, Geometry(2 << 20, 2048, 128 << 10), Geometry(4 << 20, 2048, 64 << 10)]
ZLIB = [Model(1, "zlib")]


def new_chip(geometry=SMALL, *, fanout=8, models=ZLIB, bad=(), **spec):
    return format_chip(Chip.in_memory(geometry, **spec), fanout or DEFAULT_FANOUT, models, bad)


def programmed_pages(chip):
    per_block = chip.geometry.pages_per_block
    return [b * per_block + n for b, state in chip.touched_blocks().items() for n in range(state.next_page)]


def mount(chip, **options):
    return Filesystem.open(chip, Options(**options))


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def put(fs, name, data, parent=ROOT):
    inode = fs.names.lookup(parent, name) or fs.names.create(parent, name, FILE)
    done = 0
    while done < len(data):
        done += fs.write(inode.number, done, data[done:])
    return inode.number


def get(fs, name, parent=ROOT):
    inode = fs.names.lookup(parent, name)
    return fs.read(inode.number, 0, inode.size)


def names(fs, directory=ROOT):
    return sorted(entry.name for entry, _ in fs.entries(directory))


def empty(fs):
    for name in names(fs):
        fs.names.remove(ROOT, name, is_directory=False)


def fill(fs, size, prefix=b"f"):
    """Write files of random bytes until the volume is full. Returns what each one holds."""
    files = {}
    try:
        while True:
            name, data = prefix + b"%d" % len(files), noise(size, len(files))
            number = fs.names.create(ROOT, name, FILE).number
            files[name] = b""
            files[name] = data[: fs.write(number, 0, data)]
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
    return files


def assert_holds(fs, files):
    assert names(fs) == sorted(files)
    assert [name for name, data in files.items() if get(fs, name) != data] == []


def assert_clean(chip):
    assert check_chip(chip.snapshot()).problems == []


def dumped(chip):
    size, per_block = chip.geometry.page_size, chip.geometry.pages_per_block
    pages = range(chip.geometry.blocks * per_block)
    return b"".join(
        b"\xff" * size if chip.is_bad(page // per_block) else chip.read(page)[0] for page in pages
    )
