"""A volume opened without FUSE, by path. No permission is checked, and new files belong to root."""

import errno
import io
import os
import stat
import threading
import warnings
import weakref
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

from compressors.support.parallel import cores
from flashsim import Chip, PowerCut
from fsd.errors import refusal
from fsd.files.filesystem import Filesystem, Options
from fsd.files.records import BLOCK, Inode

from ..base import arguments
from ..base.errors import NeedsSimulator
from ..foreign import is_foreign
from ..host.mounttable import check_cut
from .image import StrPath, open_image
from .paths import AnyPath, failure, locate, resolve, wants_directory

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, WriteableBuffer

_NO_ID = 2**32 - 1


def open(image: StrPath, *, writable: bool = True, volume: str | None = None) -> "Volume":
    """Open an image. Close it, or use it in a `with` block: only that or `sync` makes changes last.

    A UBI, UBIFS or JFFS2 image can only be read.
    """
    if is_foreign(image := arguments.path("image", image), volume):
        from .foreign_volume import ForeignVolume

        return ForeignVolume(image, volume)
    return Volume(image, writable)


class Volume:
    def __init__(self, image: StrPath, writable: bool) -> None:
        image, writable = arguments.path("image", image), arguments.flag("writable", writable)
        self._image, self._pid = os.fspath(image), os.getpid()
        self._lock = threading.RLock()
        self._released: deque[int] = deque()  # inodes of the files that were closed since the last call
        self._unsynced: weakref.finalize[[str, int], Volume] | None = None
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
        if os.getpid() == self._pid:  # a forked child that leaves a `with` block must not write
            with self._lock:
                self._fs = None
                self._settle()
                self._stack.close()

    def sync(self) -> None:
        """Like fsync: every change so far survives a power cut."""
        with self._using() as fs:
            fs.sync()
            self._settle()

    def powercut(self, after: int = 0, tear: str = "torn") -> None:
        """Cut the power now, or make the `after`-th program or erase from now raise PowerCut."""
        after = arguments.integer("after", after)
        checked = check_cut(after, tear)
        if not isinstance(self._chip, Chip):
            raise NeedsSimulator(self._image, "a power cut")
        with suppress(PowerCut), self._using():
            if not after:
                self._chip.cut()
            self._chip.cut_after(after, checked)

    def open(self, path: AnyPath, mode: str = "rb") -> io.RawIOBase:
        """An unbuffered binary file, for the modes r, w, a and x, with or without +."""
        kind = arguments.text("mode", mode).replace("b", "", 1).replace("+", "", 1)
        if kind not in ("r", "w", "a", "x") or "b" not in mode:
            raise ValueError(f"mode {mode!r} is not a binary mode such as 'rb', 'wb', 'ab' or 'r+b'")
        writable = kind != "r" or "+" in mode
        with self._using(path, changing=kind != "r") as fs:
            parent, name, inode = locate(fs, path, follow=kind != "x")
            if inode is None and kind == "r":
                raise refusal(errno.ENOENT)
            if wants_directory(path):
                raise refusal(errno.EISDIR)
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
        with self._using(), self.open(path) as file:
            return file.readall()

    def write_bytes(self, path: AnyPath, data: bytes) -> None:
        content = _bytes_of(data)  # before the file is emptied
        with self._using(), self.open(path, "wb") as file:
            file.write(content)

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
            return _stat_result(resolve(fs, path, follow=arguments.flag("follow_symlinks", follow_symlinks)))

    def readlink(self, path: AnyPath) -> str:
        with self._using(path) as fs:
            return os.fsdecode(fs.readlink(resolve(fs, path, follow=False).number))

    def mkdir(self, path: AnyPath, mode: int = 0o755) -> None:
        with self._using(path, changing=True) as fs:
            fs.names.create(*_place(fs, path), stat.S_IFDIR | _permissions(mode))

    def symlink(self, target: AnyPath, path: AnyPath) -> None:
        text = os.fsencode(arguments.path("target", target))
        with self._using(path, changing=True) as fs:
            fs.names.create(*_place(fs, path, for_directory=False), stat.S_IFLNK | 0o777, target=text)

    def link(self, source: AnyPath, path: AnyPath) -> None:
        with self._using(path, changing=True) as fs:
            fs.names.link(resolve(fs, source, follow=False).number, *_place(fs, path, for_directory=False))

    def rename(self, source: AnyPath, path: AnyPath) -> None:
        with self._using(source, changing=True) as fs:
            parent, name, inode = locate(fs, source, follow=False)
            fs.names.rename(parent, name, *_place(fs, path, for_directory=not inode or inode.is_directory))

    def remove(self, path: AnyPath) -> None:
        with self._using(path, changing=True) as fs:
            fs.names.remove(*_place(fs, path), is_directory=False)

    def rmdir(self, path: AnyPath) -> None:
        with self._using(path, changing=True) as fs:
            fs.names.remove(*_place(fs, path), is_directory=True)

    def chmod(self, path: AnyPath, mode: int) -> None:
        with self._using(path, changing=True) as fs:
            fs.update(resolve(fs, path).number, mode=_permissions(mode))

    def chown(self, path: AnyPath, uid: int, gid: int) -> None:
        """-1 leaves one of the two as it is."""
        with self._using(path, changing=True) as fs:
            fs.update(resolve(fs, path).number, uid=_owner("uid", uid), gid=_owner("gid", gid))

    @contextmanager
    def _using(self, path: AnyPath | None = None, *, changing: bool = False) -> Iterator[Filesystem]:
        """The filesystem, for one thread at a time."""
        if os.getpid() != self._pid:
            raise ValueError(
                "the volume belongs to the process that opened it, and cannot be used after a fork"
            )
        with self._lock:
            if self._fs is None:
                raise ValueError("the volume is closed, or its power was cut; open the image again")
            try:
                self._release(self._fs)
                yield self._fs
                if changing and not self._unsynced:
                    self._unsynced = weakref.finalize(self, _warn_unclosed, self._image, self._pid)
            except OSError as error:
                raise OSError(error.errno, error.strerror, error.filename or path) from None
            except PowerCut as cut:
                self._fs = None
                self._settle()
                self._stack.__exit__(type(cut), cut, cut.__traceback__)
                raise

    def _release(self, fs: Filesystem) -> None:
        while self._released:
            number = self._released.popleft()
            self._open -= Counter([number])
            if not self._open[number]:
                fs.names.release(number)

    def _settle(self) -> None:
        if self._unsynced:
            self._unsynced.detach()
            self._unsynced = None


def _warn_unclosed(image: str, pid: int) -> None:
    if os.getpid() == pid:
        message = f"{image} was changed but never closed, so the changes may be lost; use a 'with' block"
        warnings.warn(message, RuntimeWarning, stacklevel=1)


def _place(fs: Filesystem, path: AnyPath, *, for_directory: bool = True) -> tuple[int, bytes]:
    parent, name, inode = locate(fs, path, follow=False)
    if not (inode or for_directory) and wants_directory(path):
        raise failure(errno.ENOTDIR, path)
    return parent, name


def _bytes_of(data: "ReadableBuffer") -> bytes:
    """`bytes` alone would make zeros of a number."""
    try:
        return data if isinstance(data, bytes) else memoryview(data).tobytes()
    except TypeError:
        raise arguments.wrong_type("data", data, "bytes-like") from None


def _permissions(mode: int) -> int:
    return stat.S_IMODE(arguments.integer("mode", mode, 0, 0xFFFF))


def _owner(name: str, value: int | None) -> int | None:
    number = -1 if value is None else arguments.integer(name, value)
    return None if number in (-1, _NO_ID) else number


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
        offset, whence = arguments.integer("offset", offset), arguments.integer("whence", whence, 0, 2)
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
        rest = _bytes_of(data)
        size = len(rest)
        with self._using(self._writable, changing=True) as fs:
            if self._appending:
                self._position = fs.inode(self._number).size
            while rest:
                done = fs.write(self._number, self._position, rest)
                rest, self._position = rest[done:], self._position + done
        return size

    def truncate(self, size: int | None = None) -> int:
        with self._using(self._writable, changing=True) as fs:
            size = self._position if size is None else arguments.integer("size", size)
            return fs.update(self._number, size=size).size

    def close(self) -> None:
        self._let_go()
        if self._volume._fs and self._volume._pid == os.getpid():
            with self._volume._using(self.name) as fs:
                self._volume._release(fs)

    def _let_go(self) -> None:
        if not self.closed:
            super().close()
            self._volume._released.append(self._number)

    # The garbage collector can run in the middle of any call, so the volume's next call does the rest.
    __del__ = _let_go

    @contextmanager
    def _using(self, allowed: bool, *, changing: bool = False) -> Iterator[Filesystem]:
        if self.closed or not allowed:
            raise io.UnsupportedOperation("the file is closed, or not open for that")
        with self._volume._using(self.name, changing=changing) as fs:
            yield fs


def _stat_result(inode: Inode) -> os.stat_result:
    is_device = stat.S_ISCHR(inode.mode) or stat.S_ISBLK(inode.mode)
    size = BLOCK if inode.is_directory else inode.size
    fields = inode.mode, inode.number, 0, inode.nlink, inode.uid, inode.gid, size
    times = inode.atime, inode.mtime, inode.ctime
    return stat_result(fields, times, inode.blocks * (BLOCK // 512), inode.link * is_device)


def stat_result(
    fields: tuple[int, ...], times_ns: tuple[int, ...], sectors: int, rdev: int
) -> os.stat_result:
    times = dict(zip(("st_atime", "st_mtime", "st_ctime"), times_ns, strict=True))
    more = {name: time / 1e9 for name, time in times.items()} | {f"{n}_ns": time for n, time in times.items()}
    more |= {"st_blksize": BLOCK, "st_blocks": sectors, "st_rdev": rdev}
    return os.stat_result((*fields, *(time // 10**9 for time in times_ns)), more)
