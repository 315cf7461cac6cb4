import click

from flashsim import TEARS

from ..host.mounttable import powercut


@click.command("powercut")
@click.argument("directory", metavar="DIR")
@click.option(
    "--after", type=click.IntRange(0), default=0, help="Cut during the Nth program or erase from now."
)
@click.option(
    "--tear",
    type=click.Choice(TEARS),
    default="torn",
    show_default=True,
    help="What the cut leaves of that operation.",
)
def command(directory: str, after: int, tear: str) -> None:
    """Cut a mounted chip's power. Nothing is flushed, and the daemon dies.

    \b
    Example:
      tncfs powercut mnt --after 20 --tear unstable
    """
    powercut(directory, after, tear)
