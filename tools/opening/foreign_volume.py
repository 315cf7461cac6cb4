"""A UBI, UBIFS or JFFS2 image opened by path. Whatever would change it fails with EROFS."""

import errno
import io
import os
import stat
from contextlib import ExitStack
from typing import TYPE_CHECKING, NoReturn

from ..base import arguments
from ..foreign.image import open_tree
from ..foreign.inodes import Inode
from .by_path import Volume, stat_result
from .image import StrPath
from .paths import AnyPath, failure

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer


class ForeignVolume(Volume):
    def __init__(self, image: StrPath, volume: str | None) -> None:
        self._image, self._stack = os.fspath(image), ExitStack()
        self._tree = self._stack.enter_context(open_tree(image, volume))
        self.is_closed = False

    def close(self) -> None:
        self.is_closed = True
        self._stack.close()

    def sync(self) -> None:
        """There is nothing to write."""

    def powercut(self, after: int = 0, tear: str = "torn") -> None:
        self._using()

    def open(self, path: AnyPath, mode: str = "rb") -> io.RawIOBase:
        if mode != "rb":
            return super().open(path, mode)
        inode = self._find(path)
        if not inode.content:
            raise failure(errno.EISDIR if stat.S_ISDIR(inode.mode) else errno.EINVAL, path)
        if inode.faults:
            raise OSError(errno.EIO, inode.faults[0], os.fsdecode(path))
        return _File(self, inode)

    def read_bytes(self, path: AnyPath) -> bytes:
        with self.open(path) as file:
            return file.readall()

    def listdir(self, path: AnyPath = "/") -> list[str]:
        inode = self._find(path)
        if not stat.S_ISDIR(inode.mode):
            raise failure(errno.ENOTDIR, path)
        return sorted(map(os.fsdecode, inode.children))

    def stat(self, path: AnyPath, *, follow_symlinks: bool = True) -> os.stat_result:
        inode = self._find(path, arguments.flag("follow_symlinks", follow_symlinks))
        fields = inode.mode, inode.number, 0, inode.links, inode.uid, inode.gid, inode.size
        times = inode.atime_ns, inode.mtime_ns, inode.ctime_ns
        return stat_result(fields, times, -(-inode.size // 512), inode.rdev)

    def readlink(self, path: AnyPath) -> str:
        if target := self._find(path, follow=False).target:
            return os.fsdecode(target)
        raise failure(errno.EINVAL, path)

    def _find(self, path: AnyPath, follow: bool = True) -> Inode:
        if self.is_closed:
            raise ValueError("the volume is closed; open the image again")
        return self._tree.find(path, follow=follow)

    def _using(self, path: AnyPath | None = None, *, changing: bool = False) -> NoReturn:
        raise failure(errno.EROFS, self._image if path is None else path)


class _File(io.RawIOBase):
    def __init__(self, volume: ForeignVolume, inode: Inode) -> None:
        self._volume, self._inode, self._position = volume, inode, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self._inode.size)[arguments.integer("whence", whence, 0, 2)]
        if position < 0:
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
        self._position = position
        return position

    def readinto(self, buffer: "WriteableBuffer") -> int:
        if self.closed or self._volume.is_closed:
            raise ValueError("the file or its volume is closed")
        assert self._inode.content
        view = memoryview(buffer).cast("B")
        data = self._inode.content.read(self._position, len(view))
        view[: len(data)] = data
        self._position += len(data)
        return len(data)
