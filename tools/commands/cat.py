import errno
import sys

import click

from ..base.errors import Error
from ..foreign import is_foreign
from ..opening.image import explained, open_image
from ..opening.paths import failure, resolve
from .damage import tell_damage
from .options import volume

_STEP = 1 << 17


@click.command("cat")
@click.argument("image")
@click.argument("path", required=False)
@volume
def command(image: str, path: str | None, volume: str | None) -> int:
    """Write a file of an image to standard output; with --volume and no PATH, that whole volume.

    \b
    Example:
      tncfs cat root.img /etc/os-release
    """
    if path is None and volume is None:
        raise click.UsageError("Missing argument 'PATH'.")
    if is_foreign(image, volume) or path is None:
        from ..foreign.copying import cat

        return tell_damage(*cat(image, path, volume, sys.stdout.buffer))
    with open_image(image) as (_, fs), explained(image):
        inode = resolve(fs, path)
        if inode.is_directory:
            raise failure(errno.EISDIR, path)
        if not inode.is_regular:
            raise Error(f"{path} is not a regular file")
        for offset in range(0, inode.size, _STEP):
            sys.stdout.buffer.write(fs.read(inode.number, offset, _STEP))
    return 0
