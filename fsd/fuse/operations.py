"""The request handlers. A file handle is the inode's number."""

import errno
import functools
import logging
import os
import stat
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from itertools import count
from typing import Any, ParamSpec, TypeVar

import pyfuse3
from pyfuse3 import EntryAttributes, FileInfo, FUSEError, ReaddirToken, RequestContext, SetattrFields

from ..errors import Damage
from ..files import acl, events
from ..files.filesystem import Filesystem
from ..files.records import BLOCK, MAX_NAME, Inode
from .background import Background
from .readahead import Reader
from .references import References

_log = logging.getLogger(__name__)
_P = ParamSpec("_P")
_T = TypeVar("_T")

CONTROL = b"system.tncfs."
Control = Callable[[str, int], Awaitable[bytes]]  # takes a command and the caller's uid

_FOREVER = 86400 * 365  # nothing changes behind the kernel's back
_WRITE_STEP = 32 * BLOCK
_DOTS = 2  # positions that "." and ".." take in a listing


def _guarded(handler: Callable[_P, Coroutine[Any, Any, _T]]) -> Callable[_P, Coroutine[Any, Any, _T]]:
    """Turn every error into a reply: anything but FUSEError would end the main loop."""

    @functools.wraps(handler)
    async def guard(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        try:
            return await handler(*args, **kwargs)
        except FUSEError:
            raise
        except OSError as error:
            if isinstance(error, Damage):
                _log.warning("%s: %s; run tncfs fsck", handler.__name__, error.strerror)
            raise FUSEError(error.errno or errno.EIO) from None
        except Exception:
            _log.exception("%s failed", handler.__name__)
            raise FUSEError(errno.EIO) from None

    return guard


def _attributes(inode: Inode) -> EntryAttributes:
    entry = EntryAttributes()
    entry.st_ino = inode.number
    entry.st_mode = inode.mode
    entry.st_nlink = inode.nlink
    entry.st_uid = inode.uid
    entry.st_gid = inode.gid
    entry.st_mtime_ns = inode.mtime
    entry.st_ctime_ns = inode.ctime
    entry.st_atime_ns = inode.atime
    entry.st_blksize = BLOCK
    entry.entry_timeout = entry.attr_timeout = _FOREVER
    kind = inode.mode & 0o170000
    if kind == stat.S_IFDIR:
        entry.st_size, entry.st_blocks = BLOCK, BLOCK // 512
    elif kind == stat.S_IFCHR or kind == stat.S_IFBLK:
        entry.st_rdev = inode.link
    else:
        entry.st_size, entry.st_blocks = inode.size, inode.blocks * (BLOCK // 512)
    return entry


class Operations(pyfuse3.Operations):
    enable_acl = True
    enable_writeback_cache = False

    def __init__(self, fs: Filesystem, background: Background, control: Control) -> None:
        super().__init__()
        self._fs = fs
        self._names = fs.names
        self._background = background
        self._control = control
        self._references = References()
        self._reader = Reader(fs, background)
        self._directories: dict[int, tuple[int, list[Damage]]] = {}
        self._handles = count(1)
        fs.names.in_use = self._references.has

    def _known(self, inode: Inode) -> EntryAttributes:
        entry = _attributes(inode)
        self._references.add(inode.number)
        return entry

    # Names

    @_guarded
    async def lookup(self, parent_inode: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        if inode := self._names.lookup(parent_inode, name):
            return self._known(inode)
        absent = EntryAttributes()  # with inode number 0, which the kernel remembers
        absent.entry_timeout = _FOREVER
        return absent

    async def forget(self, inode_list: Sequence[tuple[int, int]]) -> None:
        for number, lookups in inode_list:
            try:
                if self._references.remove(number, lookups):
                    self._names.release(number)
            except Exception:  # there is no reply to carry it; the next mount tries again
                _log.exception("cannot reclaim inode %d", number)

    @_guarded
    async def create(
        self, parent_inode: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        inode = self._names.create(parent_inode, name, mode, ctx.uid, ctx.gid, umask=ctx.umask)
        return FileInfo(fh=inode.number, keep_cache=True), self._known(inode)

    @_guarded
    async def mknod(
        self, parent_inode: int, name: bytes, mode: int, rdev: int, ctx: RequestContext
    ) -> EntryAttributes:
        inode = self._names.create(parent_inode, name, mode, ctx.uid, ctx.gid, umask=ctx.umask, rdev=rdev)
        return self._known(inode)

    @_guarded
    async def mkdir(self, parent_inode: int, name: bytes, mode: int, ctx: RequestContext) -> EntryAttributes:
        mode = stat.S_IFDIR | stat.S_IMODE(mode)
        return self._known(self._names.create(parent_inode, name, mode, ctx.uid, ctx.gid, umask=ctx.umask))

    @_guarded
    async def symlink(
        self, parent_inode: int, name: bytes, target: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        mode = stat.S_IFLNK | 0o777
        return self._known(self._names.create(parent_inode, name, mode, ctx.uid, ctx.gid, target=target))

    @_guarded
    async def link(
        self, inode: int, new_parent_inode: int, new_name: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        return self._known(self._names.link(inode, new_parent_inode, new_name))

    @_guarded
    async def unlink(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        self._names.remove(parent_inode, name, is_directory=False)

    @_guarded
    async def rmdir(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        self._names.remove(parent_inode, name, is_directory=True)

    @_guarded
    async def rename(
        self,
        parent_inode_old: int,
        name_old: bytes,
        parent_inode_new: int,
        name_new: bytes,
        flags: int,
        ctx: RequestContext,
    ) -> None:
        self._names.rename(parent_inode_old, name_old, parent_inode_new, name_new, flags)

    # Directories

    async def opendir(self, inode: int, ctx: RequestContext) -> int:
        handle = next(self._handles)
        self._directories[handle] = inode, []
        return handle

    @_guarded
    async def readdir(self, fh: int, start_id: int, token: ReaddirToken) -> None:
        """A damaged bucket is reported after the last name, so that it hides no others."""
        fs, (number, damages) = self._fs, self._directories[fh]
        if not start_id:
            damages.clear()
        dots = [(b".", number), (b"..", fs.inode(number).link)]
        for position, (name, target) in list(enumerate(dots, 1))[max(0, start_id) :]:
            entry = EntryAttributes()
            entry.st_ino, entry.st_mode = target, stat.S_IFDIR
            if not pyfuse3.readdir_reply(token, name, entry, position):
                return
        replied = start_id < _DOTS
        for child, after in fs.entries(number, max(0, start_id - _DOTS), damages.append):
            try:
                entry = _attributes(self._names.inode_of(child))
            except Damage:  # the name is listed, and looking at it fails
                entry = EntryAttributes()
                entry.st_ino, entry.st_mode = child.number, child.kind
                entry.entry_timeout = entry.attr_timeout = 0
            if not pyfuse3.readdir_reply(token, child.name, entry, after + _DOTS):
                return
            self._references.add(child.number)
            replied = True
        if damages and not replied:
            raise damages[0]

    async def releasedir(self, fh: int) -> None:
        self._directories.pop(fh, None)

    async def fsyncdir(self, fh: int, datasync: bool) -> None:
        await self.fsync(self._directories[fh][0], datasync)

    # Contents

    async def open(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        return FileInfo(fh=inode, keep_cache=True)

    @_guarded
    async def read(self, fh: int, off: int, size: int) -> bytes:
        return await self._reader.read(fh, off, size)

    @_guarded
    async def write(self, fh: int, off: int, buf: bytes) -> int:
        done = 0
        while done < len(buf):
            try:
                if self._fs.writeback.queued > 2:
                    await self._background.shorten_queue(2)
                done += self._fs.write(fh, off + done, buf[done : done + _WRITE_STEP])
            except OSError:
                if not done:
                    raise
                break
        return done

    @_guarded
    async def fsync(self, fh: int, datasync: bool) -> None:
        if self._fs.watcher:  # first, since what others write meanwhile is not covered
            self._fs.watcher(events.Synced(fh, datasync))
        await self._background.sync()
        await self._background.in_thread(self._fs.barrier)

    async def release(self, fh: int) -> None:
        """A handle holds nothing."""

    @_guarded
    async def readlink(self, inode: int, ctx: RequestContext) -> bytes:
        return self._fs.readlink(inode)

    # Attributes

    @_guarded
    async def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        return _attributes(self._fs.inode(inode))

    @_guarded
    async def setattr(
        self, inode: int, attr: EntryAttributes, fields: SetattrFields, fh: int | None, ctx: RequestContext
    ) -> EntryAttributes:
        changed = self._fs.update(
            inode,
            mode=attr.st_mode if fields.update_mode else None,
            uid=attr.st_uid if fields.update_uid else None,
            gid=attr.st_gid if fields.update_gid else None,
            size=attr.st_size if fields.update_size else None,
            atime=attr.st_atime_ns if fields.update_atime else None,
            mtime=attr.st_mtime_ns if fields.update_mtime else None,
        )
        return _attributes(changed)

    @_guarded
    async def getxattr(self, inode: int, name: bytes, ctx: RequestContext) -> bytes:
        if inode == pyfuse3.ROOT_INODE and name.startswith(CONTROL):
            return await self._control(os.fsdecode(name[len(CONTROL) :]), ctx.uid)
        value = self._fs.xattrs(inode).get(name)
        if value is None:
            raise FUSEError(errno.ENODATA)
        return value

    @_guarded
    async def listxattr(self, inode: int, ctx: RequestContext) -> Sequence[bytes]:
        return [name for name in self._fs.xattrs(inode) if not (ctx.uid and name.startswith(b"trusted."))]

    @_guarded
    async def setxattr(self, inode: int, name: bytes, value: bytes, ctx: RequestContext) -> None:
        # An access list is a chmod, which drops the setgid bit unless the caller is in the file's group.
        file = self._fs.inode(inode)
        is_chmod = name == acl.ACCESS and file.mode & stat.S_ISGID and ctx.uid
        outsider = is_chmod and file.gid != ctx.gid and file.gid not in pyfuse3.get_sup_groups(ctx.pid)
        self._fs.set_xattr(inode, name, value, clear_mode=stat.S_ISGID if outsider else 0)

    @_guarded
    async def removexattr(self, inode: int, name: bytes, ctx: RequestContext) -> None:
        self._fs.set_xattr(inode, name, None)

    @_guarded
    async def statfs(self, ctx: RequestContext) -> pyfuse3.StatvfsData:
        await self._background.drain()
        usage, reply = self._fs.usage(drain=False), pyfuse3.StatvfsData()
        reply.f_bsize = reply.f_frsize = BLOCK
        reply.f_blocks, reply.f_files = usage.blocks, usage.files
        reply.f_bfree = reply.f_bavail = usage.free_blocks
        reply.f_ffree = reply.f_favail = usage.free_files
        reply.f_namemax = MAX_NAME
        return reply
