"""What each of the two readers finds on a chip, as a dictionary of facts. describe.c is the C side."""

import errno
import os
import stat
import struct
import subprocess
import zlib
from contextlib import contextmanager

from flashsim import ReadError
from fsd.errors import Damage, FormatError
from fsd.files.records import BLOCK, ROOT
from tests.fsd.support import mount
from tests.reader import builds

EIO, ENOMEM, REFUSED = f"error {errno.EIO}", f"error {errno.ENOMEM}", "error 95"
_FIRST_BLOCKS = 80


class Frozen:
    """A chip that always answers as it did once, so that both readers see the same unstable bits."""

    ecc_strength = 8

    def __init__(self, chip):
        self.geometry, self.erased = chip.geometry, b"\xff" * chip.geometry.page_size
        self.pages, per_block = {}, chip.geometry.pages_per_block
        self.bad = {block for block in range(chip.geometry.blocks) if chip.is_bad(block)}
        for block in chip.touched_blocks():
            for page in range(block * per_block, (block + 1) * per_block):
                try:
                    if (data := chip.read(page)[0]) != self.erased:
                        self.pages[page] = data
                except ReadError:
                    self.pages[page] = None

    def changed(self, pages):
        """A copy with other data in these pages, or None for unreadable."""
        other = object.__new__(Frozen)
        vars(other).update(vars(self), pages=self.pages | pages)
        return other

    def read(self, page):
        if (data := self.pages.get(page, self.erased)) is None:
            raise ReadError(f"page {page} is unreadable")
        return data, 0

    def is_bad(self, block):
        return block in self.bad

    def sync(self):
        pass


class CReader:
    """One process for any number of chips."""

    def __init__(self, command):
        environment = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment
        )
        self.cause, self.allocations = None, 0

    def close(self):
        self._process.communicate()

    def describe(self, chip, cache_size=0, failing_allocation=0, reading_once=()):
        size, page_size, erase_size = chip.geometry
        states, written = bytearray(size // page_size), []
        for page, data in sorted(chip.pages.items()):
            states[page] = 2 if data is None else 3 if page in reading_once else 1
            written += [data] if data else []
        numbers = page_size, erase_size, chip.geometry.blocks, cache_size, failing_allocation, len(written)
        bad = bytes(map(chip.is_bad, range(chip.geometry.blocks)))
        self._process.stdin.write(b"".join([struct.pack("<6I", *numbers), bad, states, *written]))
        self._process.stdin.flush()
        facts = {}
        while (line := self._process.stdout.readline()) != b"\n":
            assert line, f"the C reader ended with status {self._process.wait()}"
            name, _, value = line.decode()[:-1].partition("=")
            facts[name] = value
        self.cause, self.allocations = facts.pop("cause", None), int(facts.pop("allocations"))
        return facts


@contextmanager
def c_reader(kind):
    reader = CReader(builds.command(kind, "describe"))
    try:
        yield reader
    finally:
        reader.close()


def describe(chip):
    """The same facts, from the Python reader."""
    try:
        fs = mount(chip, writable=False)
    except FormatError:
        return {"open": REFUSED}
    except Damage:
        return {"open": EIO}
    facts, files = {"open": "0"}, [ROOT]
    for number in files:
        _Teller(fs, number, facts).tell_file(files)
    return facts


class _Teller:
    def __init__(self, fs, number, facts):
        self._fs, self._number, self._facts = fs, number, facts

    def tell(self, what, find, *arguments):
        try:
            value = find(*arguments)
        except Damage:
            value = EIO
        if isinstance(value, bytes):
            value = f"{len(value)} {zlib.crc32(value):x}"
        self._facts[f"{self._number} {what}"] = value
        return value != EIO

    def tell_file(self, files):
        fs, number = self._fs, self._number
        if not self.tell("stat", lambda: _status(fs.inode(number))):
            return
        inode = fs.inode(number)
        if self.tell("xattrs 0", lambda: b"".join(name + b"\0" for name in fs.xattrs(number))):
            for index, value in enumerate(list(fs.xattrs(number).values())[:20]):
                self.tell(f"xattr {index}", bytes, value)
        if stat.S_ISLNK(inode.mode):
            self.tell("target 0", fs.readlink, number)
        elif inode.is_regular:
            self._tell_content(inode.size)
        elif inode.is_directory:
            self.tell("names", self._tell_names, files)

    def _tell_content(self, size):
        def tell_range(what, offset, length):
            return self.tell(f"{what} {offset}", self._fs.read, self._number, offset, length)

        if not tell_range("start", 0, _FIRST_BLOCKS * BLOCK):
            for offset in range(0, min(size, _FIRST_BLOCKS * BLOCK), BLOCK):
                tell_range("block", offset, BLOCK)
        tell_range("middle", size // 3, 1 + size % 9001)
        tell_range("end", size - size % 101, 200)

    def _tell_names(self, files):
        def look_up(entry, position):
            number = self._fs.names.inode_of(entry).number
            files.extend({number} - set(files))
            return f"{number} {entry.kind:o} {position}"

        damages, count = [], 0
        for entry, position in self._fs.entries(self._number, 0, damages.append):
            self.tell(f"name {entry.name.hex()}", look_up, entry, position)
            count += 1
        return EIO if damages else str(count)


def _status(inode):
    device = inode.link if stat.S_ISCHR(inode.mode) or stat.S_ISBLK(inode.mode) else 0
    return (
        f"{inode.generation} {inode.mode:o} {inode.uid}:{inode.gid} {inode.nlink}"
        f" {inode.link * inode.is_directory} {os.major(device)},{os.minor(device)} {inode.blocks}"
        f" {inode.size} {inode.mtime} {inode.ctime} {inode.atime}"
    )
