import json

import click

from ..inspecting.overview import info, summarize
from .options import as_json


@click.command("info")
@click.argument("target", metavar="IMAGE|DIR")
@as_json
def command(target: str, as_json: bool) -> None:
    """Show space, coders and wear of an image or a live mount.

    \b
    Example:
      tncfs info root.img --json | jq .used_bytes
    """
    facts = info(target)
    click.echo(json.dumps(facts, indent=2) if as_json else summarize(facts))
