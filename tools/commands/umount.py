import click

from ..host.mounttable import unmount


@click.command("umount")
@click.argument("directory", metavar="DIR")
def command(directory: str) -> None:
    """Unmount. Returns once all is on flash and the image is free; also clears a dead mount.

    \b
    Example:
      tncfs umount mnt
    """
    unmount(directory)
