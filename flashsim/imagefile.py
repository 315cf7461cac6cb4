"""A chip's cells in one sparse file: header, block table, page flaws, page data.

A block's record is written after its page and before its data is discarded, so a process that dies
between the two leaves a chip on which the operation either happened or did not.
"""

import ctypes
import fcntl
import os
import stat
import struct
import time
import zlib
from collections.abc import Iterator

from .cells import ECC_STRENGTH, MOST_ECC, Block, Spec
from .nand import Geometry

_MAGIC = b"TNCNAND\n"
_VERSION = 2  # adds the strength of the ECC
_HEADER = struct.Struct("<8sIQIIIQQ")  # magic, version, size, page, erase, endurance, seed, cuts
_WORD = struct.Struct("<I")
_BLOCK = struct.Struct("<IQHH")
_ALIGN = 4096
_CACHED_BLOCKS = 4096
_PUNCH_HOLE = 0x03  # FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE

_libc = ctypes.CDLL(None)
_fallocate = getattr(_libc, "fallocate64", None) or _libc.fallocate
_fallocate.argtypes = [ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64]


class ImageError(Exception):
    """The file is not a usable chip image."""


class ImageBusy(ImageError):
    """Another process holds the image."""


def lock(fd: int, path: str, *, exclusive: bool, wait: float) -> None:
    deadline = time.monotonic() + wait
    while True:
        try:
            fcntl.flock(fd, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)
            return
        except BlockingIOError:
            if time.monotonic() >= deadline:
                raise ImageBusy(f"{path} is in use by another process; unmount it or wait") from None
            time.sleep(0.005)


def starts_image(head: bytes) -> bool:
    return head.startswith(_MAGIC)


def _aligned(size: int) -> int:
    return -(-size // _ALIGN) * _ALIGN


class FileCells:
    def __init__(self, fd: int, spec: Spec, cuts: int, version: int = _VERSION) -> None:
        self._fd = fd
        self._version = version
        self.spec = spec
        self.cuts = cuts
        geometry = self._geometry = spec.geometry
        self._flaws_at = _ALIGN + _aligned(geometry.blocks * _BLOCK.size)
        self._data_at = self._flaws_at + _aligned(geometry.size // geometry.page_size)
        self._cache: dict[int, Block] = {}

    @classmethod
    def create(cls, path: str, spec: Spec) -> "FileCells":
        cells = cls(os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666), spec, 0)
        try:
            lock(cells._fd, path, exclusive=True, wait=0)
            os.ftruncate(cells._fd, cells._data_at + spec.geometry.size)
            cells._write_header()
        except BaseException:
            cells.close()
            os.unlink(path)
            raise
        return cells

    @classmethod
    def open(cls, path: str, *, writable: bool, wait: float) -> "FileCells":
        fd = os.open(path, (os.O_RDWR if writable else os.O_RDONLY) | os.O_NONBLOCK)
        try:
            if not stat.S_ISREG(os.fstat(fd).st_mode):
                raise ImageError(f"{path} is not a regular file, so not a tncfs image")
            lock(fd, path, exclusive=writable, wait=wait)
            cells = cls(fd, *_parse_header(os.pread(fd, _HEADER.size + 2 * _WORD.size, 0), path))
            have, need = os.fstat(fd).st_size, cells._data_at + cells._geometry.size
            if have < need:
                raise ImageError(f"{path} is truncated ({have} of {need} bytes); copy it again")
        except BaseException:
            os.close(fd)
            raise
        return cells

    def block(self, block: int) -> Block:
        state = self._cache.get(block)
        if state is None:
            if len(self._cache) >= _CACHED_BLOCKS:
                self._cache.clear()
            record = os.pread(self._fd, _BLOCK.size, _ALIGN + block * _BLOCK.size)
            state = self._cache[block] = self._bounded(*_BLOCK.unpack(record))
        return state

    def set_block(self, block: int, state: Block) -> None:
        self._write(_BLOCK.pack(*state), _ALIGN + block * _BLOCK.size)
        self._cache[block] = state

    def touched_blocks(self) -> Iterator[tuple[int, Block]]:
        for first in range(0, self._geometry.blocks, 4096):
            count = min(4096, self._geometry.blocks - first)
            records = os.pread(self._fd, count * _BLOCK.size, _ALIGN + first * _BLOCK.size)
            if records != bytes(len(records)):
                for block, fields in enumerate(_BLOCK.iter_unpack(records), first):
                    if any(fields):
                        yield block, self._bounded(*fields)

    def page(self, page: int) -> bytes:
        size = self._geometry.page_size
        return os.pread(self._fd, size, self._data_at + page * size)

    def pages(self, block: int) -> tuple[bytes, ...]:
        first = block * self._geometry.pages_per_block
        return tuple(map(self.page, range(first, first + self.block(block).next_page)))

    def set_page(self, page: int, data: bytes) -> None:
        # The release that knows only version 1 would take newer pages for damage, and offer to repair them.
        if self._version < _VERSION:
            self._version = _VERSION
            self._write_header()
            self.sync()
        self._write(data, self._data_at + page * self._geometry.page_size)

    def discard_pages(self, block: int) -> None:
        # A host filesystem without holes only keeps bytes that nothing reads, so errors do not matter.
        size = self._geometry.erase_size
        _fallocate(self._fd, _PUNCH_HOLE, self._data_at + block * size, size)

    def flaws(self, block: int) -> bytes:
        count = self._geometry.pages_per_block
        return os.pread(self._fd, count, self._flaws_at + block * count)

    def set_flaws(self, block: int, flaws: bytes) -> None:
        self._write(flaws, self._flaws_at + block * len(flaws))

    def count_cut(self) -> None:
        self.cuts += 1
        self._write_header()

    def sync(self) -> None:
        os.fdatasync(self._fd)

    def close(self) -> None:
        if self._fd >= 0:
            os.close(self._fd)
            self._fd = -1

    def _bounded(self, erases: int, programs: int, next_page: int, flags: int) -> Block:
        pages = self._geometry.pages_per_block
        return Block(min(erases, 2**31), min(programs, 2**63), min(next_page, pages), flags)

    def _write(self, data: bytes, offset: int) -> None:
        # A filling host disk takes part of a write first and reports the error for the rest.
        while (done := os.pwrite(self._fd, data, offset)) < len(data):
            data, offset = data[done:], offset + done

    def _write_header(self) -> None:
        spec = self.spec
        header = _HEADER.pack(_MAGIC, self._version, *spec.geometry, spec.endurance, spec.seed, self.cuts)
        header += _WORD.pack(spec.ecc_strength) if self._version > 1 else b""
        self._write(header + _WORD.pack(zlib.crc32(header)), 0)


def _parse_header(raw: bytes, path: str) -> tuple[Spec, int, int]:
    if not raw.startswith(_MAGIC):
        raise ImageError(f"{path} is not a tncfs image; make one with 'tncfs mkfs' or 'tncfs flash load'")
    if len(raw) < _HEADER.size + 2 * _WORD.size:
        raise ImageError(f"{path} is truncated inside its header; copy it again")
    _, version, size, page_size, erase_size, endurance, seed, cuts = _HEADER.unpack_from(raw)
    if version > _VERSION:
        raise ImageError(f"{path} has chip file version {version}, newer than {_VERSION}; upgrade tncfs")
    geometry = Geometry(size, page_size, erase_size)
    strength = _WORD.unpack_from(raw, _HEADER.size)[0] if version > 1 else ECC_STRENGTH
    raw = raw if version > 1 else raw[: -_WORD.size]
    try:
        if raw[-4:] != _WORD.pack(zlib.crc32(raw[:-4])) or strength > MOST_ECC:
            raise ValueError("wrong checksum")
        geometry.check()
    except ValueError as error:
        raise ImageError(f"{path} has a damaged header ({error}); copy it again") from None
    return Spec(geometry, endurance, seed, strength), cuts, version
