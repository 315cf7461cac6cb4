"""What a real Linux leaves of a program when the power is cut.

One boot runs the programs and logs each write to the medium in order: nandsim does that for a chip, and
dm-log-writes for a disk. A second boot restores the medium as it was at many moments, lets the kernel mount
and recover it, and lists the files.
"""

import io
import random
import struct
from pathlib import Path
from typing import NamedTuple

from tests.kernel import guest
from tests.tools.crash.like.programs import Entry, Program, data_of, lines

_MOMENTS = 3  # in the course of each step, beside the one at its end
_DISK, _DISK_BLOCK, _SECTOR = 8 << 20, 4096, 512
_FLUSH, _FUA, _DISCARD, _MARK = 1, 2, 4, 8  # of dm-log-writes
_UNITS = 4096
_MODULES = {
    "ubifs": ("deflate", "lzo", "zstd", "ubifs"),
    "jffs2": ("jffs2",),
    "ext4": ("crc32c_generic", "ext4", "loop"),
}


class Chip(NamedTuple):
    page: int
    pages_per_block: int
    blocks: int
    id_bytes: str


CHIPS = {
    "small pages": Chip(512, 32, 64, "0x20,0x33"),
    "large pages": Chip(2048, 64, 32, "0x20,0xa1,0x00,0x15"),
}


class Trial(NamedTuple):
    filesystem: str
    medium: str  # a chip's name, or "disk"
    program: Program
    timers: tuple[int, int] = 500, 3000  # dirty_writeback_centisecs and dirty_expire_centisecs


class Sight(NamedTuple):
    step: int  # that was in progress
    has_returned: bool
    files: dict


def observe(trials, folder):
    """For each trial, what the kernel has recovered from each moment."""
    guest.compile_arm(Path(__file__).with_name("helper.c"), folder / "helper", "-D_FILE_OFFSET_BITS=64")
    media = {trial.medium: [] for trial in trials}
    for index, trial in enumerate(trials):
        media[trial.medium].append(index)
    outputs = _boot(folder, {name: _running([trials[i] for i in media[name]]) for name in media}, logs=True)
    scripts, moments = {}, {}
    for name, indexes in media.items():
        log = _disk_log(folder / "disk.log") if name == "disk" else _chip_log(outputs[name], CHIPS[name])
        script = scripts[name] = _Script(name)
        for index in indexes:
            script.blank(folder)
            moments[index] = _replay(script, trials[index], log, random.Random(index))
    listings = {name: _listings(output) for name, output in _boot(folder, scripts, logs=False).items()}
    sights = [[] for _ in trials]
    for index, trial in enumerate(trials):
        for step, has_returned, is_new in moments[index]:
            files = next(listings[trial.medium]) if is_new else sights[index][-1].files
            sights[index].append(Sight(step, has_returned, files))
    return sights


class _Script:
    def __init__(self, medium):
        self.medium, self.lines, self.blob, self._places = medium, [], io.BytesIO(), {}
        self.modules = {}
        self.lines += ["chip"] * (medium != "disk")

    def add(self, *lines):
        self.lines += lines

    def place(self, data):
        if data not in self._places:
            self._places[data] = self.blob.tell()
            self.blob.write(data)
        return self._places[data]

    def put(self, unit, data):
        self.add(f"put {unit} {self.place(data)}" if data else f"clear {unit} 1")

    def blank(self, folder):
        self.add(f"clear 0 {_UNITS}")
        self.image = {}
        if self.medium == "disk":
            empty = (folder / "empty.ext4").read_bytes()
            for block in range(_DISK // _DISK_BLOCK):
                if any(data := empty[block * _DISK_BLOCK : (block + 1) * _DISK_BLOCK].rstrip(b"\0")):
                    self.image[block] = data.ljust(_DISK_BLOCK, b"\0")
                    self.put(block, self.image[block])

    def step(self, step, place):
        extra = {"neighbour": ["../neighbour"], "sync": ["."]}.get(step[0], [])
        if step[0] == "write":
            extra = [str(self.place(data_of(step, place)))]
        self.add(" ".join(step + extra))

    def mount(self, filesystem, device, *, is_new=False):
        self.modules.update(dict.fromkeys(_MODULES[filesystem]))
        if filesystem == "ubifs":
            chip = CHIPS[self.medium]
            size = (chip.blocks - 7) * (chip.pages_per_block - 2) * chip.page
            self.add("attach", *[f"volume {size}"] * is_new)
        self.add(f"mount {({'ubifs': 'ubi0:v', 'jffs2': 'mtd0', 'ext4': device})[filesystem]} {filesystem}")

    def unmount(self, filesystem):
        self.add("umount", *["detach"] * (filesystem == "ubifs"))


def _running(trials):
    """A trial has a mark once its medium is blank, after its setup, each step and a last sync."""
    script = _Script(trials[0].medium)
    mark = "mark" if script.medium == "disk" else "note"
    for index, trial in enumerate(trials):
        blank = "sh cat /tmp/empty >/tmp/disk; blockdev --flushbufs /dev/mapper/logged"
        script.add(blank if script.medium == "disk" else "restore-chip", mark)
        script.mount(trial.filesystem, "/dev/mapper/logged", is_new=True)
        script.add("cd /mnt", "mkdir top", "create neighbour")
        if trial.filesystem == "jffs2":  # so that erase blocks end at other places
            script.step(["write", "neighbour", "0", str(random.Random(index).randint(1, 16000))], index)
        script.add("cd top")
        for place, step in enumerate(lines(trial.program.setup)):
            script.step(step, -1 - place)
        script.add("sync .")
        for name, value in zip(("writeback", "expire"), trial.timers, strict=True):
            script.add(f"set /proc/sys/vm/dirty_{name}_centisecs {value}")
        script.add(mark)
        for place, step in enumerate(lines(trial.program.steps)):
            script.step(step, place)
            script.add(mark)
        script.add("sync .", mark)
        script.unmount(trial.filesystem)
    return script


def _boot(folder, scripts, *, logs):
    text = ["cp helper /tmp"]
    for index, (name, script) in enumerate(scripts.items()):
        text.append(f"modprobe -a {' '.join(script.modules)}")
        (folder / f"{index}.script").write_text("\n".join(script.lines) + "\n")
        (folder / f"{index}.blob").write_bytes(script.blob.getvalue())
        text.append(f"cp {index}.script /tmp/script")
        run = f"/tmp/helper /tmp/script {index}.blob >{index}.out || {{ dmesg | tail -20; false; }}"
        if name != "disk":
            chip = CHIPS[name]
            size = chip.blocks.bit_length() - 1
            text.append(f"modprobe nandsim id_bytes={chip.id_bytes} overridesize={size} log={int(logs)}")
            for words in ("programm page", "erase sector") * logs:
                text.append(f"echo 'module nandsim format \"{words}\" +p' >/proc/dynamic_debug/control")
            text += [run, "rmmod nandsim"]
            continue
        text += [f"truncate -s {_DISK} /tmp/disk", "losetup /dev/loop0 /tmp/disk"]
        if not logs:
            text.append(run)
            continue
        sectors = _DISK // _SECTOR
        text += [
            "mke2fs -q -t ext4 -b 4096 -I 256 -N 64 -E lazy_itable_init=0,nodiscard /dev/loop0",
            "cp /tmp/disk /tmp/empty; cp /tmp/empty empty.ext4; truncate -s 300M /tmp/log",
            "losetup /dev/loop1 /tmp/log; modprobe -a dm-log-writes dm-delay",
            # A write takes a while, as on a real disk.
            f"dmsetup --noudevsync create slow --table '0 {sectors} delay /dev/loop0 0 0 /dev/loop0 0 5'",
            "dmsetup mknodes",
            f"dmsetup --noudevsync create logged --table '0 {sectors} log-writes /dev/dm-0 /dev/loop1'",
            "dmsetup mknodes",
            run,
            "dmsetup --noudevsync remove logged; sync",
            "dd if=/tmp/log of=disk.log bs=1M count=$(($(stat -c %b /tmp/log) / 2048 + 1))",
        ]
    seconds = 240 + sum(len(script.lines) for script in scripts.values()) // 5
    guest.run_arm("\n".join(text), folder, modules=("dm-delay",), seconds=seconds, own_clock=logs)
    return {name: _records(folder / f"{index}.out") for index, name in enumerate(scripts)}


def _records(path):
    with open(path, "rb") as file:
        while head := file.read(5):
            yield chr(head[0]), file.read(int.from_bytes(head[1:], "little"))


class _Store(NamedTuple):
    units: dict  # what a write or an erase leaves in pages or blocks; None for nothing
    is_cached: bool = False  # a disk may put it after the next such write
    is_known: bool = True  # if not, the medium is known again only after a later store


def _chip_log(records, chip):
    """The stores up to each mark."""
    stores = []
    for kind, body in records:
        address = int.from_bytes(body[:4], "little")
        if kind == "M":
            yield stores
            stores = []
            continue
        first = address * chip.pages_per_block
        units = (
            {address: body[4:]} if kind == "P" else dict.fromkeys(range(first, first + chip.pages_per_block))
        )
        # A page is read at the next mark, which is too late if it has changed again by then.
        for at, store in enumerate(stores):
            if len(store.units) == 1 and not units.keys().isdisjoint(store.units):
                stores[at:] = [later._replace(is_known=False) for later in stores[at:]]
                break
        stores.append(_Store(units))


def _disk_log(path):
    with open(path, "rb") as log:
        _, _, count, sector_size = struct.unpack_from("<QQQI", log.read(_SECTOR))
        assert sector_size == _SECTOR
        stores = []
        for _ in range(count):
            sector, sectors, flags = struct.unpack_from("<QQQ", log.read(_SECTOR))
            if flags & _MARK:
                yield stores
                stores = []
                continue
            assert not flags & _DISCARD and not (sector * _SECTOR | sectors * _SECTOR) % _DISK_BLOCK
            first, is_cached = sector * _SECTOR // _DISK_BLOCK, not flags & (_FLUSH | _FUA)
            blocks = range(first, first + sectors * _SECTOR // _DISK_BLOCK)
            stores += [_Store({block: log.read(_DISK_BLOCK)}, is_cached) for block in blocks] or [_Store({})]


def _replay(script, trial, log, rng):
    """Has the script list the files at some moments. Returns those, and whether each has a listing."""
    moments, image = [], script.image

    def store(units):
        for unit, data in units.items():
            if image.get(unit) != data:
                image[unit] = data
                script.put(unit, data)

    def look(step, has_returned):
        script.add(f"restore-disk {_DISK} /dev/loop0" if script.medium == "disk" else "restore-chip")
        script.mount(trial.filesystem, "/dev/loop0")
        script.add("cd /mnt/top", "list")
        script.unmount(trial.filesystem)
        moments.append((step, has_returned, True))

    next(log)
    for one in next(log):
        store(one.units)
    for step in range(len(lines(trial.program.steps)) + 1):
        stores = next(log)
        if script.medium == "disk":
            stores = _as_a_cache_may(stores, rng)
        # In ext4's journal only a commit changes what is recovered.
        inner = [at for at, one in enumerate(stores[:-1]) if one.is_known and _may_show(one, script.medium)]
        chosen = rng.sample(inner, min(len(inner), _MOMENTS))
        if trial.filesystem == "jffs2":  # it splits a write where an erase block ends
            per_block = CHIPS[script.medium].pages_per_block
            chosen += [at for at in inner if not (min(stores[at].units) + 1) % per_block]
        for at, one in enumerate(stores):
            store(one.units)
            if at in chosen:
                look(step, False)
        if stores or not moments:
            look(step, True)
        else:
            moments.append((step, True, False))
    return moments


def _may_show(store, medium):
    journal = b"\xc0\x3b\x39\x98"
    return bool(store.units) and (
        medium != "disk" or not store.is_cached or not next(iter(store.units.values())).startswith(journal)
    )


def _as_a_cache_may(stores, rng):
    """A disk writes what it has cached between two flushes in any order."""
    done, cached = [], []
    for store in [*stores, None]:
        is_again = store and any(store.units.keys() & other.units.keys() for other in cached)
        if store is None or is_again or not store.is_cached:
            done, cached = done + rng.sample(cached, len(cached)), []
        if store:
            (cached if store.is_cached else done).append(store)
    return done


def _listings(records):
    found = {}
    for kind, body in records:
        if kind == "F":
            path, *numbers = body.decode().split()
            entry = found[path[2:]] = [*map(int, numbers), b"", ()]
        elif kind == "C":
            entry[3] = body
        elif kind == "X":
            entry[4] = ((b"user.k", body),)
        elif kind == "!":
            found[body.decode()] = [0, 0, 0, b"", ()]
        else:
            first, paths = {}, sorted(found, key=lambda path: (path.count("/"), path.split("/")))
            yield {
                path: Entry(mode, owner, content, xattrs, first.setdefault(inode, path))
                for path in paths
                for mode, owner, inode, content, xattrs in [found[path]]
            }
            found = {}
