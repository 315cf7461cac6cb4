import os
import stat
import sys
import time

import click

from fsd.errors import Damage
from fsd.files.records import Inode

from ..base.text import inert
from ..opening.image import explained, open_image
from ..opening.paths import resolve


def _long(name: bytes, inode: Inode) -> str:
    is_device = stat.S_ISCHR(inode.mode) or stat.S_ISBLK(inode.mode)
    size = (
        f"{inode.link >> 8 & 0xFFF}, {inode.link & 0xFF | inode.link >> 12 & 0xFFF00}"
        if is_device
        else inode.size
    )
    when = time.strftime("%Y-%m-%d %H:%M", time.localtime(inode.mtime // 10**9))
    target = f" -> {inert(inode.inline)}" if stat.S_ISLNK(inode.mode) else ""
    owner = f"{inode.uid:>5} {inode.gid:>5}"
    return f"{stat.filemode(inode.mode)} {inode.nlink:>3} {owner} {size:>10} {when} {inert(name)}{target}"


@click.command("ls")
@click.argument("image")
@click.argument("path", default="/")
@click.option("--long", "-l", is_flag=True, help="Show type, mode, owner, size and time.")
def command(image: str, path: str, long: bool) -> None:
    """List a directory of an image, without mounting it.

    \b
    Example:
      tncfs ls -l root.img /etc
    """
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
                line = _long(name, fs.inode(number)) if long else inert(name)
            except Damage as damage:
                damages.append(damage)
                line = f"{'?' * 10} {inert(name)}"
            sys.stdout.buffer.write(line.encode() + b"\n")
        if damages:
            raise damages[0]
