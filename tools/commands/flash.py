from typing import Any

import click

from ..base.progress import progress_bars
from ..flashing.dump import dump, load
from .options import force, size


@click.group("flash")
def command() -> None:
    """Convert between an image and a raw dump of its pages.

    \b
    Example:
      tncfs flash dump root.img root.raw
    """


@command.command("dump")
@click.argument("image")
@click.argument("raw")
@force
def _dump(**arguments: Any) -> None:
    """Write the chip's page data without spare areas, erased pages as 0xFF.

    \b
    Example:
      tncfs flash dump root.img root.raw
    """
    with progress_bars() as progress:
        dump(**arguments, progress=progress)


@command.command("load")
@click.argument("raw")
@click.argument("image")
@click.option("--page-size", type=size, help="[default: as the volume says]")
@click.option("--erase-size", type=size, help="[default: as the volume says]")
@force
def _load(**arguments: Any) -> None:
    """Make an image of a raw dump.

    \b
    Example:
      tncfs flash load root.raw copy.img
    """
    with progress_bars() as progress:
        load(**arguments, progress=progress)
