"""Not a command: how `ls`, `cat` and `mount` report a foreign image's damage."""

from collections.abc import Sequence

import click

from ..base.text import inert

_MOST_LINES = 10


def tell_damage(possible: Sequence[str], certain: Sequence[str] = ()) -> int:
    """`possible` may have cost what was asked for, and `certain` has. Returns the exit status."""
    lines = [*certain, *(f"the image is damaged: {line}" for line in possible)]
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES:] = [f"'tncfs info' lists {len(lines) - _MOST_LINES} more"]
    for line in lines:
        click.echo(f"tncfs: {inert(line)}", err=True)
    return int(bool(certain))
