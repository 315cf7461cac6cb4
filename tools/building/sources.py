"""Images as the root of a new one: UBI, UBIFS, JFFS2 and our own."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO, TypeVar

from flashsim.imagefile import starts_image

from ..base.arguments import StrPath
from ..base.errors import Error
from ..foreign import is_foreign
from ..tree import Entry

_Root = TypeVar("_Root", bound=StrPath | BinaryIO | None)


@contextmanager
def listed(root: _Root, volume: str | None = None) -> Iterator[_Root | list[Entry]]:
    """What `read_tree` takes: an image's entries, or anything else as it is."""
    if is_foreign(root, volume):
        from ..foreign.image import named, open_tree

        assert isinstance(root, str | os.PathLike)
        with open_tree(root, volume) as tree:
            with named(root):
                tree.survey()
            _refuse_damage(root, tree.damage())
            yield tree.entries
    elif isinstance(root, str | os.PathLike) and _is_ours(root):
        from ..inspecting.extraction import list_volume
        from ..opening.image import explained, open_image

        with open_image(root) as (_, fs), explained(root):
            entries, losses = list_volume(fs)
            _refuse_damage(root, losses)
            yield entries
    else:
        yield root


def _is_ours(path: StrPath) -> bool:
    if path == "-" or not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return False
    with open(path, "rb") as file:
        return starts_image(file.read(512))


def _refuse_damage(root: StrPath, damage: list[str]) -> None:
    if damage:
        more = f", and {len(damage) - 1} more" * (len(damage) > 1)
        raise Error(
            f"{os.fspath(root)} is damaged ({damage[0]}{more}); 'tncfs extract' lists the damage and saves"
            " the rest to a tar file, which can be the root"
        )
