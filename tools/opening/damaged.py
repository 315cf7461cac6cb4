"""Opens a volume for reading even if its root pointer, index or journal is damaged."""

from collections.abc import Iterator
from contextlib import contextmanager

from flashsim import Nand
from fsd.errors import Damage
from fsd.files.filesystem import Filesystem, Options
from fsd.settings import Settings
from fsd.store.rebuild import Rebuild
from fsd.store.store import Store

from ..base.progress import Progress, silent
from .image import READ_ONLY, StrPath, explained, open_nand


def rebuilt(chip: Nand, progress: Progress = silent, *, writable: bool = False) -> tuple[Rebuild, Filesystem]:
    rebuild = Rebuild(chip, chip.sync, lambda done: progress("scanning", done))
    whole_index = Settings(tnc_cache=1 << 40)
    return rebuild, Filesystem(Store(rebuild.engine, whole_index, writable=writable), Options())


@contextmanager
def open_salvaged(image: StrPath) -> Iterator[tuple[Filesystem, list[str]]]:
    """The volume, and a note if it had to be pieced together."""
    with open_nand(image, writable=False) as chip, explained(image):
        notes = []
        try:
            fs = Filesystem.open(chip, READ_ONLY)
            for visit in fs.store.engine.catalog.tnc.walk():
                if visit.damage:
                    raise visit.damage
        except Damage as damage:
            notes.append(f"{damage.strerror}, so the tree was pieced together from the nodes on flash")
            fs = rebuilt(chip)[1]
        yield fs, notes
