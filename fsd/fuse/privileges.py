"""When a file loses its setuid and setgid bits.

Left to itself, the kernel asks for the file's capabilities before every write(2), which doubles the requests.
It stops that only for a daemon that clears these bits itself. pyfuse3 drops the flags that say when, so the
cases are told apart by their requests.
"""

import re
import stat
from contextlib import suppress
from pathlib import Path

from pyfuse3 import RequestContext, SetattrFields

from ..files.records import Inode

_BITS = stat.S_ISUID | stat.S_ISGID
_CAP_FSETID = 1 << 4
_REMEMBERED = 1000


class Privileges:
    def __init__(self) -> None:
        # overlayfs copies a file up with a chmod and then a chown, which must keep the bits. chown(2) differs
        # in that the kernel first asks for the capabilities.
        self._just_set: dict[int, int] = {}  # by inode, the process

    def asked_for_capabilities(self, number: int) -> None:
        self._just_set.pop(number, None)

    def mode_after(self, inode: Inode, mode: int, fields: SetattrFields, ctx: RequestContext) -> int | None:
        """The mode that a setattr must leave, or None for no change. `mode` is the request's."""
        if fields.update_mode:
            if mode & _BITS:
                if len(self._just_set) >= _REMEMBERED:
                    del self._just_set[next(iter(self._just_set))]
                self._just_set[inode.number] = ctx.pid
            return mode
        if not inode.mode & _BITS or inode.is_directory:
            return None
        setter = self._just_set.pop(inode.number, None)
        if fields.update_uid or fields.update_gid:
            keeps = setter == ctx.pid and ctx.uid == 0
        elif fields.update_size:
            keeps = ctx.uid == 0 and not _lacks_fsetid(ctx.pid)
        else:  # a request that sets nothing comes before a write by a process that may not keep them
            keeps = fields.update_atime or fields.update_mtime
        return None if keeps else inode.mode & ~(_BITS if inode.mode & stat.S_IXGRP else stat.S_ISUID)


def _lacks_fsetid(pid: int) -> bool:
    with suppress(OSError):
        if match := re.search(rb"^CapEff:\s*(\w+)", Path(f"/proc/{pid}/status").read_bytes(), re.M):
            return not int(match[1], 16) & _CAP_FSETID
    return False
