"""Follows symlinks inside a tree, as its own system would: no target leads above its root."""

import stat
from collections.abc import Callable, Mapping

from .entry import Node
from .names import join, parent_of

_MAX_LINKS = 40  # as in Linux


def is_directory(node: Node | None) -> bool:
    return node is not None and stat.S_ISDIR(node.mode)


def is_symlink(node: Node | None) -> bool:
    return node is not None and stat.S_ISLNK(node.mode)


def through_links(nodes: Mapping[bytes, Node], path: bytes, accept: Callable[[bytes], bool]) -> bytes:
    """The path with each symlink replaced by where it leads, if that place is accepted."""
    if is_directory(nodes.get(path)):
        return path
    real = b""
    for name in path.split(b"/"):
        real = join(real, name)
        if is_symlink(nodes.get(real)) and (target := _follow(nodes, real)) is not None and accept(target):
            real = target
    return real


def _follow(nodes: Mapping[bytes, Node], path: bytes) -> bytes | None:
    """The same place without symlinks, whether or not it exists. None if the links form a loop."""
    real, links = b"", 0
    pending = path.split(b"/")[::-1]
    while pending:
        name = pending.pop()
        if name == b"..":
            real = parent_of(real)
        elif name not in (b"", b"."):
            if not is_symlink(nodes.get(step := join(real, name))):
                real = step
                continue
            if (links := links + 1) > _MAX_LINKS:
                return None
            target = nodes[step].target
            pending += target.split(b"/")[::-1]
            real = b"" if target.startswith(b"/") else real
    return real
