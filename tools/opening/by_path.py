"""A volume opened without FUSE, by path. No permission is checked, and new files belong to root."""

import errno
import io
import os
import stat
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

from compressors.support.parallel import cores
from flashsim import PowerCut
from fsd.errors import refusal
from fsd.files.filesystem import Filesystem, Options
from fsd.files.records import BLOCK, Inode

from ..host.mounttable import check_cut
from .image import StrPath, open_image
from .paths import AnyPath, locate, resolve

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, WriteableBuffer


def open(image: StrPath, *, writable: bool = True) -> "Volume":
    """Open an image. Close it, or use it in a `with` block: only that or `sync` makes changes last."""
    return Volume(image, writable)


class Volume:
    def __init__(self, image: StrPath, writable: bool) -> None:
        self._stack = ExitStack()
        self._chip, fs = self._stack.enter_context(open_image(image, Options(writable, threads=cores())))
        self._fs: Filesystem | None = fs
        self._open: Counter[int] = Counter()
        fs.names.in_use = lambda number: self._open[number] > 0
        with self._using():
            fs.reclaim_orphans()

    def __enter__(self) -> "Volume":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._fs = None
        self._stack.close()

    def sync(self) -> None:
        """Like fsync: every change so far survives a power cut."""
        with self._using() as fs:
            fs.sync()

    def powercut(self, after: int = 0, tear: str = "torn") -> None:
        """Cut the power now, or make the `after`-th program or erase from now raise PowerCut."""
        checked = check_cut(after, tear)
        with suppress(PowerCut), self._using():
            if not after:
                self._chip.cut()
            self._chip.cut_after(after, checked)

    def open(self, path: AnyPath, mode: str = "rb") -> io.RawIOBase:
        """An unbuffered binary file, for the modes r, w, a and x, with or without +."""
        kind = mode.replace("b", "", 1).replace("+", "", 1)
        if kind not in ("r", "w", "a", "x") or "b" not in mode:
            raise ValueError(f"mode {mode!r} is not a binary mode such as 'rb', 'wb', 'ab' or 'r+b'")
        writable = kind != "r" or "+" in mode
        with self._using(path) as fs:
            parent, name, inode = locate(fs, path, follow=kind != "x")
            if inode is None and kind == "r":
                raise refusal(errno.ENOENT)
            if writable and fs.store.frozen:
                raise refusal(errno.EROFS)
            if inode is None or kind == "x":
                inode = fs.names.create(parent, name, stat.S_IFREG | 0o644)
            elif not inode.is_regular:
                raise refusal(errno.EISDIR if inode.is_directory else errno.EINVAL)
            elif kind == "w":
                fs.update(inode.number, size=0)
            return _File(self, inode.number, path, kind == "r" or "+" in mode, writable, kind == "a")

    def read_bytes(self, path: AnyPath) -> bytes:
        with self.open(path) as file:
            return file.readall()

    def write_bytes(self, path: AnyPath, data: bytes) -> None:
        with self.open(path, "wb") as file:
            file.write(data)

    def listdir(self, path: AnyPath = "/") -> list[str]:
        with self._using(path) as fs:
            return sorted(os.fsdecode(entry.name) for entry, _ in fs.entries(resolve(fs, path).number))

    def exists(self, path: AnyPath) -> bool:
        with suppress(FileNotFoundError, NotADirectoryError):
            self.stat(path)
            return True
        return False

    def stat(self, path: AnyPath, *, follow_symlinks: bool = True) -> os.stat_result:
        with self._using(path) as fs:
            return _stat_result(resolve(fs, path, follow=follow_symlinks))

    def readlink(self, path: AnyPath) -> str:
        with self._using(path) as fs:
            return os.fsdecode(fs.readlink(resolve(fs, path, follow=False).number))

    def mkdir(self, path: AnyPath, mode: int = 0o755) -> None:
        with self._using(path) as fs:
            fs.names.create(*locate(fs, path, follow=False)[:2], stat.S_IFDIR | stat.S_IMODE(mode))

    def symlink(self, target: AnyPath, path: AnyPath) -> None:
        with self._using(path) as fs:
            place = locate(fs, path, follow=False)[:2]
            fs.names.create(*place, stat.S_IFLNK | 0o777, target=os.fsencode(target))

    def link(self, source: AnyPath, path: AnyPath) -> None:
        with self._using(path) as fs:
            fs.names.link(resolve(fs, source, follow=False).number, *locate(fs, path, follow=False)[:2])

    def rename(self, source: AnyPath, path: AnyPath) -> None:
        with self._using(source) as fs:
            fs.names.rename(*locate(fs, source, follow=False)[:2], *locate(fs, path, follow=False)[:2])

    def remove(self, path: AnyPath) -> None:
        with self._using(path) as fs:
            fs.names.remove(*locate(fs, path, follow=False)[:2], is_directory=False)

    def rmdir(self, path: AnyPath) -> None:
        with self._using(path) as fs:
            fs.names.remove(*locate(fs, path, follow=False)[:2], is_directory=True)

    def chmod(self, path: AnyPath, mode: int) -> None:
        with self._using(path) as fs:
            fs.update(resolve(fs, path).number, mode=mode)

    def chown(self, path: AnyPath, uid: int, gid: int) -> None:
        """-1 leaves one of the two as it is."""
        with self._using(path) as fs:
            fs.update(
                resolve(fs, path).number, uid=None if uid == -1 else uid, gid=None if gid == -1 else gid
            )

    @contextmanager
    def _using(self, path: AnyPath | None = None) -> Iterator[Filesystem]:
        if self._fs is None:
            raise ValueError("the volume is closed, or its power was cut; open the image again")
        try:
            yield self._fs
        except OSError as error:
            raise OSError(error.errno, error.strerror, error.filename or path) from None
        except PowerCut as cut:
            self._fs = None
            self._stack.__exit__(type(cut), cut, cut.__traceback__)
            raise


class _File(io.RawIOBase):
    def __init__(
        self, volume: Volume, number: int, path: AnyPath, readable: bool, writable: bool, appending: bool
    ) -> None:
        self._volume, self._number, self.name = volume, number, path
        self._readable, self._writable, self._appending = readable, writable, appending
        self._position = 0
        volume._open[number] += 1
        self.seek(0, os.SEEK_END if appending else os.SEEK_SET)

    def readable(self) -> bool:
        return self._readable

    def writable(self) -> bool:
        return self._writable

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        with self._using(True) as fs:
            position = offset + (0, self._position, fs.inode(self._number).size)[whence]
            if position < 0:
                raise refusal(errno.EINVAL)
        self._position = position
        return position

    def readall(self) -> bytes:
        return b"".join(iter(lambda: self.read(1 << 20), b""))

    def readinto(self, buffer: "WriteableBuffer") -> int:
        view = memoryview(buffer).cast("B")
        with self._using(self._readable) as fs:
            data = fs.read(self._number, self._position, len(view))
        view[: len(data)] = data
        self._position += len(data)
        return len(data)

    def write(self, data: "ReadableBuffer") -> int:
        """Writes all, or raises."""
        rest = bytes(data)
        size = len(rest)
        with self._using(self._writable) as fs:
            if self._appending:
                self._position = fs.inode(self._number).size
            while rest:
                done = fs.write(self._number, self._position, rest)
                rest, self._position = rest[done:], self._position + done
        return size

    def truncate(self, size: int | None = None) -> int:
        with self._using(self._writable) as fs:
            return fs.update(self._number, size=self._position if size is None else size).size

    def close(self) -> None:
        if not self.closed:
            super().close()
            self._volume._open -= Counter([self._number])
            if self._volume._fs and not self._volume._open[self._number]:
                with self._volume._using(self.name) as fs:
                    fs.names.release(self._number)

    @contextmanager
    def _using(self, allowed: bool) -> Iterator[Filesystem]:
        if self.closed or not allowed:
            raise io.UnsupportedOperation("the file is closed, or not open for that")
        with self._volume._using(self.name) as fs:
            yield fs


def _stat_result(inode: Inode) -> os.stat_result:
    times = {"st_atime": inode.atime, "st_mtime": inode.mtime, "st_ctime": inode.ctime}
    is_device = stat.S_ISCHR(inode.mode) or stat.S_ISBLK(inode.mode)
    size = BLOCK if inode.is_directory else inode.size
    seconds = [time // 10**9 for time in times.values()]
    more = {name: time / 1e9 for name, time in times.items()} | {f"{n}_ns": time for n, time in times.items()}
    more |= {
        "st_blksize": BLOCK,
        "st_blocks": inode.blocks * (BLOCK // 512),
        "st_rdev": inode.link * is_device,
    }
    return os.stat_result(
        (inode.mode, inode.number, 0, inode.nlink, inode.uid, inode.gid, size, *seconds), more
    )
