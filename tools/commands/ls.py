import os
import stat
import sys
import time

import click

from fsd.errors import Damage
from fsd.files.records import Inode

from ..base.text import inert
from ..foreign import is_foreign
from ..opening.image import explained, open_image
from ..opening.paths import resolve
from .damage import tell_damage
from .options import volume


def _long(
    name: bytes, mode: int, links: int, uid: int, gid: int, size: int, mtime: int, target: bytes
) -> str:
    """A device's `size` is its number."""
    is_device = stat.S_ISCHR(mode) or stat.S_ISBLK(mode)
    amount = f"{size >> 8 & 0xFFF}, {size & 0xFF | size >> 12 & 0xFFF00}" if is_device else size
    when = time.strftime("%Y-%m-%d %H:%M", time.localtime(min(max(mtime // 10**9, -(2**40)), 2**40)))
    arrow = f" -> {inert(target)}" if stat.S_ISLNK(mode) else ""
    return f"{stat.filemode(mode)} {links:>3} {uid:>5} {gid:>5} {amount:>10} {when} {inert(name)}{arrow}"


def _long_of(name: bytes, inode: Inode) -> str:
    size = inode.link if stat.S_ISCHR(inode.mode) or stat.S_ISBLK(inode.mode) else inode.size
    return _long(name, inode.mode, inode.nlink, inode.uid, inode.gid, size, inode.mtime, inode.inline)


def _list_foreign(image: str, path: str, volume: str | None, long: bool) -> int:
    from ..foreign.image import open_tree

    with open_tree(image, volume) as tree:
        try:
            found = tree.find(path)
        except FileNotFoundError:
            found = tree.find(path, follow=False)
        is_directory = stat.S_ISDIR(found.mode)
        listed = found.children if is_directory else {os.fsencode(path): tree.find(path, follow=False)}
        for name, inode in sorted(listed.items()):
            fields = inode.mode, inode.links, inode.uid, inode.gid, inode.rdev or inode.size, inode.mtime_ns
            line = _long(name, *fields, inode.target) if long else inert(name)
            sys.stdout.buffer.write(line.encode() + b"\n")
        return tell_damage(tree.fs.damage, [f"{path}: {fault}" for fault in found.faults])


@click.command("ls")
@click.argument("image")
@click.argument("path", default="/")
@click.option("--long", "-l", is_flag=True, help="Show type, mode, owner, size and time.")
@volume
def command(image: str, path: str, long: bool, volume: str | None) -> int:
    """List a directory of an image, without mounting it.

    \b
    Example:
      tncfs ls -l root.img /etc
    """
    if is_foreign(image, volume):
        return _list_foreign(image, path, volume, long)
    damages: list[Damage] = []
    with open_image(image) as (_, fs), explained(image):
        try:
            inode = resolve(fs, path)
        except FileNotFoundError:
            inode = resolve(fs, path, follow=False)
        if inode.is_directory:
            names = sorted(
                (entry.name, entry.number) for entry, _ in fs.entries(inode.number, 0, damages.append)
            )
        else:
            names = [(os.fsencode(path), resolve(fs, path, follow=False).number)]
        for name, number in names:
            try:
                line = _long_of(name, fs.inode(number)) if long else inert(name)
            except Damage as damage:
                damages.append(damage)
                line = f"{'?' * 10} {inert(name)}"
            sys.stdout.buffer.write(line.encode() + b"\n")
        if damages:
            raise damages[0]
    return 0
