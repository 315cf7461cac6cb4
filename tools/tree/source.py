"""From what the user gives as a root to one checked list of entries in canonical order."""

import os
import stat
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import BinaryIO

from ..base.arguments import StrPath
from ..base.errors import Error
from .devtable import DeviceTable
from .dir_reader import Identity, identity, read_directory
from .entry import Entry, Node
from .exclude import Excludes
from .limits import KINDS, node_fault, storage_fault
from .names import parent_of, path_fault, show, tree_order
from .spool import spool
from .tar_parser import BLOCK, starts_tar
from .tar_reader import read_tar


@contextmanager
def read_tree(
    root: StrPath | BinaryIO | None,
    *,
    devtable: StrPath | None = None,
    all_root: bool = False,
    exclude: Sequence[str] = (),
    skip: Sequence[StrPath] = (),
    clamp_ns: int | None = None,
    now_ns: int,
) -> Iterator[list[Entry]]:
    """List a directory, a tar file, a tar stream ("-" is standard input) or, for None, an empty tree.

    The root comes first, and each directory is followed by its contents in the byte order of their names.
    Contents can be read until the block ends. `skip` names host files to leave out under whatever name
    they appear. No time is later than `clamp_ns`. Nodes that are made up get that time, so that they do not
    depend on the clock, or without it `now_ns`. The directories of `skip` get `clamp_ns` too.
    """
    if clamp_ns is not None:
        now_ns = clamp_ns
    excludes = Excludes(exclude)
    table = None if devtable is None else DeviceTable(devtable)
    with ExitStack() as stack:
        if root is None:
            nodes = {b"": Node(stat.S_IFDIR | 0o755, os.geteuid(), os.getegid(), now_ns)}
        elif isinstance(root, str | os.PathLike) and root != "-" and os.path.isdir(root):
            nodes = read_directory(os.fsencode(root), excludes, _identities(skip))
            if clamp_ns is not None:
                _pin_output_directories(nodes, root, skip, clamp_ns)
        else:
            nodes = _connect(_read_archive(root, stack), excludes, now_ns)
        if all_root:
            for node in nodes.values():
                node.uid = node.gid = 0
        if table:
            table.apply(nodes, now_ns)
        yield [_finish(path, nodes[path], clamp_ns) for path in sorted(nodes, key=tree_order)]


def _identities(paths: Sequence[StrPath]) -> set[Identity]:
    found = set()
    for path in paths:
        with suppress(OSError):  # what cannot be reached cannot turn up in the tree
            found.add(identity(os.stat(path)))
    return found


def _pin_output_directories(
    nodes: dict[bytes, Node], root: StrPath, outputs: Sequence[StrPath], time_ns: int
) -> None:
    """Writing an output changes its directory's time, which would make the next run differ from this one."""
    for output in outputs:
        inside = os.path.relpath(os.path.dirname(os.path.realpath(output)), os.path.realpath(root))
        if node := nodes.get(b"" if inside == "." else os.fsencode(inside)):
            node.mtime_ns = time_ns


def _read_archive(root: StrPath | BinaryIO, stack: ExitStack) -> dict[bytes, Node]:
    label = "the tar stream"
    try:
        if root == "-":
            label = "standard input"
            if sys.stdin is None or sys.stdin.isatty():
                raise Error("standard input is not a pipe or a file; send a tar archive to it")
            stream = sys.stdin.buffer
        elif isinstance(root, str | os.PathLike):
            label = show(root) if root else "''"
            stream = stack.enter_context(open(root, "rb"))  # noqa: SIM115
            fd = stream.fileno()
            if stat.S_ISREG(os.fstat(fd).st_mode) and starts_tar(os.pread(fd, BLOCK, 0)):
                return read_tar(fd, label)
        else:
            stream = root
        plain = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        spool(stream, label, plain)
        return read_tar(plain.fileno(), label)
    except OSError as error:
        raise Error(f"cannot read {label}: {error.strerror}") from error


def _connect(members: dict[bytes, Node], excludes: Excludes, now_ns: int) -> dict[bytes, Node]:
    """Make a tree of an archive's members: add missing parents, and drop what is excluded."""
    members.setdefault(b"", Node(stat.S_IFDIR | 0o755, mtime_ns=now_ns))
    if not stat.S_ISDIR(members[b""].mode):
        raise Error("the archive's root member '.' is not a directory")
    blamed: dict[bytes, bytes] = {}  # for a made-up parent, the member that needed it
    for member in list(members):
        path = member
        while (path := parent_of(path)) not in members:
            members[path] = Node(stat.S_IFDIR | 0o755, mtime_ns=now_ns)
            blamed[path] = member
    nodes = {b"": members.pop(b"")}
    for path in sorted(members, key=tree_order):
        above = parent_of(path)
        if above not in nodes or excludes.match(path):
            continue
        if (kind := stat.S_IFMT(nodes[above].mode)) != stat.S_IFDIR:
            raise Error(
                f"tar member {show(blamed.get(path, path))} is below {show(above)}, "
                f"which is a {KINDS[kind]}; store it under its real path"
            )
        nodes[path] = members[path]
    return nodes


def _finish(path: bytes, node: Node, clamp_ns: int | None) -> Entry:
    if clamp_ns is not None:
        node.mtime_ns = min(node.mtime_ns, clamp_ns)
    node.xattrs = dict(sorted(node.xattrs.items()))
    if fault := path_fault(path) or node_fault(node) or storage_fault(node):
        raise Error(f"{show(path)}: {fault}")
    return Entry(path, node)
