import json
from dataclasses import asdict

import click

from ..base.progress import progress_bars
from ..base.text import inert
from ..inspecting.checking import fsck
from ..opening.image import repair_advice
from .options import as_json


@click.command("fsck")
@click.argument("image")
@click.option(
    "--repair", is_flag=True, help="Rebuild what is lost, and put files without a name in lost+found."
)
@as_json
def command(image: str, repair: bool, as_json: bool) -> int:
    """Check an image, and name the files that damage affects.

    The exit status is 0 if it is clean, 1 if it was repaired, 4 if problems are left, and 8 if it could
    not be checked.

    \b
    Example:
      tncfs fsck root.img || tncfs fsck --repair root.img
    """
    with progress_bars() as progress:
        result = fsck(image, repair=repair, progress=progress)
    if as_json:
        click.echo(json.dumps({"clean": result.clean, **asdict(result)}, indent=2))
        return result.exit_code
    for problem in result.problems + result.lost:
        click.echo(inert(str(problem)))
    for problem in result.remaining if repair else ():
        click.echo(f"not repaired: {inert(str(problem))}")
    verdict = {0: "clean", 1: "repaired", 4: "damaged"}[result.exit_code]
    if not (result.clean or repair):
        verdict += f"; {repair_advice(image)}"
    click.echo(f"{inert(image)}: {result.inodes:,} inodes, {result.blocks:,} blocks, {verdict}")
    return result.exit_code
