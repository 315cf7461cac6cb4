import click

from ..base.progress import progress_bars
from ..inspecting.report import write_report
from .options import force


@click.command("report")
@click.argument("image")
@click.option("--output", "-o", metavar="FILE.html", required=True, help="Where the page goes.")
@force
def command(image: str, output: str, force: bool) -> None:
    """Write an HTML page on an image's wear, space, coders and index.

    The page needs no network and no script. It replaces an older report without --force.

    \b
    Example:
      tncfs report root.img -o root.html
    """
    with progress_bars() as progress:
        write_report(image, output, force=force, progress=progress)
