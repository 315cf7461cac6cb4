"""Seeded volumes with a history."""

import errno
import lzma
import os
import random
import stat
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from tncfs.crash.selftest.history import Area, History
from tncfs.crash.selftest.workloads import KINDS

from compressors import Model
from compressors.xml.block import XmlCoder
from flashsim import TEARS, Chip, Geometry, PowerCut
from fsd.files.records import BLOCK, DATA_ITEM, ROOT, encode_block
from fsd.files.writeback import Change
from tests.compressors.xml.block.samples import board
from tests.fsd.support import DIRECTORY, FILE, SMALL, mount, new_chip
from tests.fuzz.coders import split, trained_models
from tests.golden import IMAGES
from tests.reader.readers import Frozen

GEOMETRIES = [SMALL, Geometry(2 << 20, 2048, 32 << 10), Geometry(2 << 20, 4096, 64 << 10)]
_MODELS = [Model(1, "zlib"), Model(2, "zstd")]
_NAMES = [b"a", b"b", b"c", b"d", b"e", b"f", b"\xff\n", b"n" * 128, b"n" * 129, b"m" * 255]
_SPECIAL = [stat.S_IFCHR, stat.S_IFBLK, stat.S_IFIFO, stat.S_IFSOCK]


def _data(rng):
    size = rng.choice((1, 128, 129, 700, 4096, 5000, 20_000, 70_000))
    return rng.choice(
        (bytes(size), (rng.randbytes(9) * size)[:size], rng.randbytes(size), rng.randbytes(size))
    )


def change(fs, rng):
    """One random operation, which may be refused."""
    folder = ROOT
    while (
        below := [e.number for e, _ in fs.entries(folder) if e.kind == stat.S_IFDIR]
    ) and rng.random() < 0.4:
        folder = rng.choice(below)
    name, kind = rng.choice(_NAMES), rng.randrange(20)
    inode = fs.names.lookup(folder, name)
    if inode is None and kind < 3:
        fs.names.create(folder, name, DIRECTORY)
    elif inode is None and kind < 5:
        fs.names.create(folder, name, stat.S_IFLNK | 0o777, target=rng.choice((b"a", b"../b", b"x" * 4095)))
    elif inode is None and kind < 7:
        mode = rng.choice(_SPECIAL)
        device = os.makedev(rng.getrandbits(12), rng.getrandbits(20)) * (mode in _SPECIAL[:2])
        fs.names.create(folder, name, mode | 0o600, rdev=device)
    elif inode is None or kind < 9:
        number = (inode or fs.names.create(folder, name, FILE)).number
        fs.write(number, rng.choice((0, 0, 0, 50, 4096, 30_000, 1 << 40)), _data(rng))
    elif kind < 12:
        fs.names.remove(folder, name, is_directory=inode.is_directory)
    elif kind < 14:
        fs.names.rename(folder, name, rng.choice((ROOT, folder)), rng.choice(_NAMES))
    elif kind < 15:
        fs.names.link(inode.number, ROOT, rng.choice(_NAMES))
    elif kind < 17:
        fs.update(inode.number, size=rng.choice((0, 100, 4500, 50_000)))
    elif kind < 18:
        owner, time = rng.getrandbits(32), rng.getrandbits(64) - (1 << 63)
        fs.update(inode.number, mode=rng.getrandbits(12), uid=owner, gid=owner >> 9, mtime=time, atime=-time)
    else:
        value = rng.choice((None, b"", rng.randbytes(30), rng.randbytes(9000)))
        fs.set_xattr(inode.number, b"user." + rng.choice(_NAMES[:3]), value)


def put_coded(fs, name, slot, blocks):
    """A file of these lengths and payloads, whatever the chooser would make of it."""
    number = fs.names.create(ROOT, name, FILE).number
    change = Change(fs.writeback)
    for index, (length, payload) in enumerate(blocks):
        change.puts[number, DATA_ITEM + index] = encode_block(slot, length, payload)
        change.edit(number).size = index * BLOCK + length
    fs.writeback.submit(change)


def use(chip, rng, steps):
    """Leaves the volume open and synced."""
    fs = mount(chip, clock=lambda: 10**18 + rng.getrandbits(40))
    for _ in range(steps):
        try:
            change(fs, rng)
        except OSError as error:
            assert error.errno != errno.EIO
        if rng.random() < 0.4:
            fs.sync()
    fs.sync()
    return fs


def used_chip(seed, steps, *, clean=True):
    rng = random.Random(seed)
    geometry = GEOMETRIES[seed % len(GEOMETRIES)]
    chip = new_chip(geometry, fanout=rng.choice((4, 8, 64)), models=_MODELS, seed=seed)
    for _ in range(2):
        use(chip, rng, steps // 3).close()
    fs = use(chip, rng, steps // 3)
    if clean:
        fs.close()
    return chip.snapshot()


def crash_states(seed, count):
    """Each is a cut in the use of the one before, so some are cuts in a recovery."""
    rng, chip = random.Random(seed), used_chip(seed, 30)
    for _ in range(count):
        chip.cut_after(rng.choice((rng.randint(1, 12), rng.randint(1, 200))), rng.choice(TEARS))
        with suppress(PowerCut):
            use(chip, rng, rng.choice((2, 40))).close()
        chip = chip.snapshot(rng.getrandbits(32))
        yield Frozen(chip)


def workload_states(kind, number, count):
    """Cuts in one of the crash test's workloads, at every kind of place."""
    rng = random.Random(f"{kind}{number}")
    workload = KINDS[kind](number, rng)
    trace = History(workload.chip, workload, Area(), [workload.start], 0).run(workload.script)
    for cut in sorted(trace.shuffled(trace.cuts(), rng)[:count]):
        yield f"{kind}{number}+{cut}", Frozen(trace.crash(cut, ""))


@cache
def golden(version=2):
    """It uses every coder, and ends in a cut."""
    with tempfile.NamedTemporaryFile() as image:
        Path(image.name).write_bytes(lzma.decompress((IMAGES / f"format-{version}.img.xz").read_bytes()))
        with Chip.open(image.name, writable=False) as chip:
            return Frozen(chip)


@cache
def xml_sample():
    """A model, and the length and payload of some blocks."""
    model = trained_models("xml", [board("trained", 40)])[0]
    blocks = [block.data for block in split([board("unseen", 30)])]
    payloads = XmlCoder().load(model).encode(blocks, [0] * len(blocks), [BLOCK] * len(blocks))
    return Model(XmlCoder.id, "xml", model), list(zip(map(len, blocks), payloads, strict=True))


def damaged(chip, rng):
    """One or two pages, or an erase block, lost in one of the ways in which that happens."""
    per_block, page_size = chip.geometry.pages_per_block, chip.geometry.page_size
    written = sorted(page for page, data in chip.pages.items() if data)
    block = rng.choice(sorted({page // per_block for page in written}))
    pages = [page for page in written if page // per_block == block]
    if rng.random() < 0.9:
        pages = rng.choices(pages, k=rng.choice((1, 1, 2)))
    fates = [None, None, chip.erased, bytes(page_size), rng.randbytes(page_size), "flip"]
    fate, at = rng.choice(fates), rng.randrange(page_size)

    def flipped(data):
        return data[:at] + bytes([data[at] ^ 16]) + data[at + 1 :]

    return chip.changed({page: flipped(chip.pages[page]) if fate == "flip" else fate for page in pages})
