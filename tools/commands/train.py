from typing import Any

import click

from ..base.progress import progress_bars
from ..building.models import train
from .options import training, training_settings


@click.command("train")
@click.argument("root", metavar="DIR")
@click.option("--output", "-o", metavar="FILE", required=True, help="Where the models go.")
@training
def command(pairs: tuple[str, ...], isa: str | None, **arguments: Any) -> None:
    """Train models to reuse with 'mkfs --model'.

    \b
    Example:
      tncfs train rootfs/ -o board.model
      tncfs mkfs root.img --root rootfs/ --model board.model
    """
    with progress_bars() as progress:
        train(**arguments, settings=training_settings(pairs, isa), progress=progress)
