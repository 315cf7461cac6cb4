"""Makes a tree of an archive's members, as unpacking them in order would."""

import stat
from bisect import bisect_left
from collections.abc import Iterable
from functools import cached_property

from ..base.errors import Error
from .entry import Node
from .exclude import Excludes
from .limits import KINDS, Room
from .links import is_directory, through_links
from .names import join, parent_of, show, tree_order

Member = tuple[bytes, Node | bytes]
"""A path with its node, or with the path that it is a hard link to."""


def assemble(
    members: Iterable[Member], label: str, excludes: Excludes, room: Room, now_ns: int
) -> dict[bytes, Node]:
    """The last member of each name wins. Missing parents are made up, and what is excluded is dropped."""
    listed: list[Member] = []
    counted = set()
    path = b""
    try:
        for member in members:
            listed.append(member)
            if (path := member[0]) not in counted and not excludes.covers(path):
                counted.add(path)
                room.take_name(path)
        tree = _Assembly(listed, excludes, room, now_ns)
        for path, item in listed:
            tree.add(path, item)
    except ValueError as error:
        raise Error(f"{label}: member {show(path)}: {error}") from error
    return tree.finish()


class _Assembly:
    def __init__(self, members: list[Member], excludes: Excludes, room: Room, now_ns: int) -> None:
        self._members, self._excludes, self._room, self._now_ns = members, excludes, room, now_ns
        self._nodes = {b"": Node(stat.S_IFDIR | 0o755, mtime_ns=now_ns)}
        self._blamed: dict[bytes, bytes] = {}  # for a made-up parent, the member that needed it
        self._dropped: dict[bytes, Node] = {}  # excluded by the name that leads through a symlink

    def add(self, member: bytes, item: Node | bytes) -> None:
        node = item if isinstance(item, Node) else self._linked(item)
        path = self._place(member)
        if is_directory(node) and (real := self._directory(path)) != path:
            path = real
            if path in self._nodes and path not in self._blamed:
                return  # the directory that the link leads to keeps its attributes
        if path != member and self._excludes.covers(member):
            self._dropped[member] = node
            return
        self._nodes[path] = node
        self._blamed.pop(path, None)
        while (path := parent_of(path)) not in self._nodes:
            self._room.make_up(path)
            self._nodes[path] = Node(stat.S_IFDIR | 0o755, mtime_ns=self._now_ns)
            self._blamed[path] = member

    def finish(self) -> dict[bytes, Node]:
        nodes = {b"": self._nodes.pop(b"")}
        if not is_directory(nodes[b""]):
            raise Error("the archive's root member '.' is not a directory")
        for path in sorted(self._nodes, key=tree_order):
            above = parent_of(path)
            if above not in nodes or self._excludes.match(path):
                continue
            if not is_directory(nodes[above]):
                raise Error(
                    f"tar member {show(self._blamed.get(path, path))} is below {show(above)}, "
                    f"which is a {KINDS[stat.S_IFMT(nodes[above].mode)]}; store it under its real path"
                )
            nodes[path] = self._nodes[path]
        return nodes

    def _linked(self, target: bytes) -> Node:
        node = self._dropped.get(target) or self._nodes.get(self._place(target))
        if node is None or is_directory(node):
            raise ValueError(f"a hard link to {show(target)}, which is not a file earlier in the archive")
        return node

    def _place(self, path: bytes) -> bytes:
        above, _, name = path.rpartition(b"/")
        return join(self._directory(above), name)

    def _directory(self, path: bytes) -> bytes:
        """The path without the symlinks that lead to a directory, as /lib does to /usr/lib."""
        return through_links(self._nodes, path, self._is_or_will_be_directory)

    def _is_or_will_be_directory(self, path: bytes) -> bool:
        if path in self._nodes:
            return is_directory(self._nodes[path])
        at = bisect_left(self._all_paths, path + b"/")
        return at < len(self._all_paths) and self._all_paths[at].startswith(path + b"/")

    @cached_property
    def _all_paths(self) -> list[bytes]:
        """Sorted, those of directories with a last slash."""
        return sorted(
            path + b"/" * (isinstance(item, Node) and is_directory(item)) for path, item in self._members
        )
