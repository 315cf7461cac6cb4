"""What pyfuse3 itself costs: one directory whose files keep their size and nothing else. Usage: floor DIR"""

import errno
import stat
import sys

import pyfuse3
import trio


class Floor(pyfuse3.Operations):
    def __init__(self):
        super().__init__()
        self.numbers, self.sizes = {}, {}

    async def getattr(self, inode, ctx=None):
        entry = pyfuse3.EntryAttributes()
        entry.st_ino, entry.st_size = inode, self.sizes.get(inode, 0)
        entry.st_mode = 0o777 | (stat.S_IFDIR if inode == pyfuse3.ROOT_INODE else stat.S_IFREG)
        return entry

    async def lookup(self, parent_inode, name, ctx):
        if name not in self.numbers:
            raise pyfuse3.FUSEError(errno.ENOENT)
        return await self.getattr(self.numbers[name])

    async def create(self, parent_inode, name, mode, flags, ctx):
        inode = self.numbers[name] = len(self.numbers) + 2
        return pyfuse3.FileInfo(fh=inode), await self.getattr(inode)

    async def open(self, inode, flags, ctx):
        return pyfuse3.FileInfo(fh=inode)

    async def setattr(self, inode, attr, fields, fh, ctx):
        if fields.update_size:
            self.sizes[inode] = attr.st_size
        return await self.getattr(inode)

    async def read(self, fh, off, size):
        return bytes(size)

    async def write(self, fh, off, buf):
        self.sizes[fh] = max(self.sizes.get(fh, 0), off + len(buf))
        return len(buf)


if __name__ == "__main__":
    pyfuse3.init(Floor(), sys.argv[1])
    trio.run(pyfuse3.main)
    pyfuse3.close()
