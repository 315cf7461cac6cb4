"""Paths inside a tree: bytes, relative, with "/" between the names."""

import os

from ..base.text import printable

NAME_MAX = 255
_PATH_MAX = 32768  # every missing parent is made up, at a cost that is quadratic in the depth
_SHOWN_MAX = 400


def parent_of(path: bytes) -> bytes:
    return path.rpartition(b"/")[0]


def join(directory: bytes, name: bytes) -> bytes:
    return directory + b"/" + name if directory else name


def tree_order(path: bytes) -> bytes:
    """A sort key that puts each directory directly before its contents."""
    return path.replace(b"/", b"\0")


def normalize(path: bytes) -> bytes:
    """Drop the slashes and dots that mean nothing; ".." stays, to be refused."""
    return b"/".join(name for name in path.split(b"/") if name not in (b"", b"."))


def path_fault(path: bytes) -> str | None:
    """Why a tree cannot hold this path, if it cannot."""
    names = path.split(b"/") if path else []
    if b".." in names:
        return "'..' could lead out of the root"
    if b"" in names or b"." in names or b"\0" in path:
        return "not a valid path"
    if max(map(len, names), default=0) > NAME_MAX:
        return f"a name is longer than {NAME_MAX} bytes"
    return None


def checked(path: bytes) -> bytes:
    """A path from an archive or a table, normalized. Raises ValueError."""
    path = normalize(path)
    if len(path) > _PATH_MAX:
        raise ValueError(f"the path is longer than {_PATH_MAX} bytes")
    if fault := path_fault(path):
        raise ValueError(fault)
    return path


def show(path: bytes | str | os.PathLike[str]) -> str:
    """A path as one line of text that cannot steer a terminal."""
    text = os.fsencode(path).decode(errors="backslashreplace") or "/"
    if len(text) > _SHOWN_MAX:
        text = f"{text[: _SHOWN_MAX // 2]}...{text[-_SHOWN_MAX // 2 :]}"
    return printable(text)
