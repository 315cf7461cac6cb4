"""UBI, UBIFS and JFFS2 images and dumps: each is one more source of a tree, and can be written anew.

Nothing here trusts its input. Every command asks `is_foreign`, so this module imports next to nothing.
"""

import os
import stat

from flashsim.imagefile import starts_image

from ..base import arguments
from ..base.errors import Error


def is_foreign(path: object, volume: str | None = None) -> bool:
    """Whether a file holds one of them. If not, `volume` has no meaning, and must be None."""
    if volume is not None:
        arguments.text("volume", volume)
    if not isinstance(path, str | os.PathLike) or path == "-":
        found = False
    else:
        try:
            mode = os.stat(path).st_mode
            found = (stat.S_ISREG(mode) or stat.S_ISBLK(mode)) and _has_header(path)
        except OSError:
            return False  # whoever opens it next says why that fails
    if volume is not None and not found:
        raise Error("--volume is only for UBI, UBIFS and JFFS2 images")
    return found


def _has_header(path: str | os.PathLike[str]) -> bool:
    with open(path, "rb", buffering=0) as file:
        head = file.read(512)
        if starts_image(head):
            return False
        from ..tree.spool import starts_archive
        from .dump import Dump
        from .search import next_header

        # An archive may hold an image, but it is none.
        whole = Dump(file.fileno(), 0, file.seek(0, os.SEEK_END))
        return not starts_archive(head) and next_header(whole, 0) is not None
