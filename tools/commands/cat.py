import errno
import sys

import click

from ..base.errors import Error
from ..opening.image import explained, open_image
from ..opening.paths import failure, resolve

_STEP = 1 << 17


@click.command("cat")
@click.argument("image")
@click.argument("path")
def command(image: str, path: str) -> None:
    """Write a file of an image to standard output.

    \b
    Example:
      tncfs cat root.img /etc/os-release
    """
    with open_image(image) as (_, fs), explained(image):
        inode = resolve(fs, path)
        if inode.is_directory:
            raise failure(errno.EISDIR, path)
        if not inode.is_regular:
            raise Error(f"{path} is not a regular file")
        for offset in range(0, inode.size, _STEP):
            sys.stdout.buffer.write(fs.read(inode.number, offset, _STEP))
