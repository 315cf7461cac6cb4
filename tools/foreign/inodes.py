"""From a filesystem's inodes and names, which may say anything, to a tree."""

import errno
import os
import stat
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

from ..base.errors import Error
from ..tree import Entry, Node, show
from ..tree.limits import node_fault
from ..tree.names import path_fault
from ..tree.view import File, OnDamage, Storage, TreeView

ROOT = 1
ATTRIBUTES_LOST = "its owner, mode and times are lost"
_INODE_LOST = "its inode is lost"
_LOST = b"lost+found"


class Stored(NamedTuple):
    """A node's data as it is on flash."""

    compressor: str
    data: bytes
    size: int


@dataclass(eq=False, slots=True)
class Inode(File):
    """A file with what UBIFS and JFFS2 add, and with its names if it is a directory."""

    flags: int = 0  # UBIFS's: immutable, append only and so on
    compression: str | None = None  # what UBIFS is to use for new data
    children: dict[bytes, "Inode"] = field(default_factory=dict)
    stored_at: Callable[[int], Stored | None] | None = None
    """The node that starts at an offset. Of a file that is to be written, in the one that it replaces."""


class Filesystem(Protocol):
    damage: list[str]
    """What cannot be laid at one file's door."""
    keeps_directory_times: bool
    """As in `TreeView`."""

    def inode(self, number: int, kind: int) -> Inode | None:
        """None if nothing is left of it. `kind` is the file type that its name gives, or 0."""

    def names(self, number: int) -> dict[bytes, tuple[int, int]]:
        """The number and file type behind each name of a directory."""

    def may_be_deleted(self, number: int) -> bool:
        """Whether the inode is gone, and a healthy filesystem could still have an old name of it.

        `inode` then gives what Linux shows for that name, and leaves it to the caller to list the loss.
        """

    def strays(self) -> Iterable[int]:
        """Inodes that may have lost their names to damage, those that no directory names first."""

    def survey(self, inode: Inode) -> Counter[str]:
        """Check a file's data, add to its faults, and count its bytes by compressor."""

    def stored_size(self, inode: Inode) -> int:
        """The bytes of the live nodes that hold it, with their headers. A directory's include its names."""

    def overhead(self) -> dict[str, int]:
        """The bytes of the live nodes that belong to no file, by what they are."""


def unreadable(what: str) -> OSError:
    return OSError(errno.EIO, what)


def decode_device(number: int) -> int:
    return os.makedev(number >> 8 & 0xFFF, number & 0xFF | number >> 12 & 0xFFF00)


def made_up_directory(number: int) -> Inode:
    return Inode(stat.S_IFDIR | 0o755, number=number)


class Tree(TreeView):
    """Everything that can be reached, in the order of `read_tree`. `size` is that of the image.

    An inode that may have been deleted looks just like one that a wiped erase block has taken. Its loss is
    damage if there is any other damage, and otherwise only one of the `notes`.
    """

    def __init__(self, fs: Filesystem, size: int) -> None:
        self.fs = fs
        self.keeps_directory_times = fs.keeps_directory_times
        self._inodes: dict[int, Inode] = {}
        self._twice: set[int] = set()
        self._possible_losses: defaultdict[Inode, list[str]] = defaultdict(list)
        root = self._load(ROOT, stat.S_IFDIR)
        if not (root and stat.S_ISDIR(root.mode)) or node_fault(root):
            root = made_up_directory(ROOT)
            root.faults.append(ATTRIBUTES_LOST)
        self._root = self._inodes[ROOT] = root
        self._fill(root)
        if fs.damage or any(inode.faults for inode in self._inodes.values()):
            self._adopt_strays()
            for inode, losses in self._possible_losses.items():
                inode.faults += losses
            self._possible_losses.clear()
        self.entries = list(self._walk((16 << 20) + 8 * size))

    def files(self) -> Iterator[tuple[bytes, Inode]]:
        """Each inode once, under its first name."""
        seen = set()
        for path, node in self.entries:
            if node not in seen:
                assert isinstance(node, Inode)
                seen.add(node)
                yield path, node

    def damage(self) -> list[str]:
        faults = [f"{show(path)}: {fault}" for path, inode in self.files() for fault in inode.faults]
        return self.fs.damage + faults

    def notes(self) -> list[str]:
        """What is passed over without being damage."""
        cause = "Linux can leave such a name behind after a deletion, and nothing else shows damage"
        return [
            f"{show(path)}: {loss}; {cause}"
            for path, inode in self.files()
            for loss in self._possible_losses.get(inode, ())
        ]

    def survey(self) -> Counter[str]:
        """Check all data, so that `damage` is complete. Returns the bytes that each compressor holds."""
        total: Counter[str] = Counter()
        for _, inode in self.files():
            if stat.S_ISREG(inode.mode):
                total.update(self.fs.survey(inode))
        return total

    @property
    def root(self) -> Inode:
        return self._root

    @property
    def general_damage(self) -> list[str]:
        return self.fs.damage

    def names(self, directory: File, on_damage: OnDamage | None = None) -> list[bytes]:
        assert isinstance(directory, Inode)
        return sorted(directory.children)

    def lookup(self, directory: File, name: bytes) -> Inode | None:
        assert isinstance(directory, Inode)
        return directory.children.get(name)

    def storage(self) -> Storage:
        def parts(file: File) -> dict[int, int]:
            assert isinstance(file, Inode)
            return {file.number: self.fs.stored_size(file)}

        return Storage(parts, self.fs.overhead())

    def find_lost_data(self) -> None:
        self.survey()

    def _fill(self, top: Inode) -> None:
        above: set[int] = set()
        stack = [(top, True)]
        while stack:
            directory, entering = stack.pop()
            if not entering:
                above.remove(directory.number)
                continue
            above.add(directory.number)
            stack.append((directory, False))
            for name, (number, kind) in self.fs.names(directory.number).items():
                if not name or b"/" in name or path_fault(name):
                    child: Inode | str = "it is not a valid name"
                else:
                    child = "it leads back up the tree" if number in above else self._child(number, kind)
                if isinstance(child, str):
                    loss = f"'{show(name)}' is left out: {child}"
                    if child == _INODE_LOST and self.fs.may_be_deleted(number):
                        self._possible_losses[directory].append(loss)
                    else:
                        directory.faults.append(loss)
                    continue
                directory.children[name] = child
                if stat.S_ISDIR(child.mode):
                    stack.append((child, True))

    def _child(self, number: int, kind: int) -> Inode | str:
        """The inode for one more name, or why there is none."""
        if known := self._inodes.get(number):
            if not stat.S_ISDIR(known.mode):
                return known
            # A cut in the middle of a rename leaves a JFFS2 directory with two names, and Linux shows both.
            if number in self._twice:
                return "it is a third name of a directory"
            self._twice.add(number)
            return replace(known, children={}, faults=[])
        inode = self._load(number, kind)
        if inode is None:
            return _INODE_LOST
        if fault := node_fault(inode):
            return fault
        if self.fs.may_be_deleted(number):
            self._possible_losses[inode].append(ATTRIBUTES_LOST)
        self._inodes[number] = inode
        return inode

    def _load(self, number: int, kind: int) -> Inode | None:
        inode = self.fs.inode(number, kind)
        if inode is None:
            return None
        for name, value in list(inode.xattrs.items()):
            if fault := node_fault(Node(stat.S_IFREG, xattrs={name: value})):
                del inode.xattrs[name]
                inode.faults.append(f"an xattr is left out: {fault}")
        return inode

    def _adopt_strays(self) -> None:
        found = {}
        for number in self.fs.strays():
            if number not in self._inodes and isinstance(inode := self._child(number, 0), Inode):
                found[b"#%d" % number] = inode
                inode.faults.append("its name is lost")
                if stat.S_ISDIR(inode.mode):
                    self._fill(inode)
        if found:
            name = _LOST
            while not stat.S_ISDIR(self.root.children.setdefault(name, made_up_directory(0)).mode):
                name += b"_"
            self.root.children[name].children |= found

    def _walk(self, budget: int) -> Iterator[Entry]:
        self.root.links += 2
        stack, listed = [(b"", self.root)], set()
        while stack:
            path, inode = stack.pop()
            yield Entry(path, inode)
            is_first = inode.number not in listed  # a directory's second name gives its files no more links
            listed.add(inode.number)
            for name, child in sorted(inode.children.items(), reverse=True):
                if (budget := budget - len(path) - len(name)) < 0:
                    raise Error("its directories are nested too deeply for an image of this size")
                stack.append((path + b"/" + name if path else name, child))
                if stat.S_ISDIR(child.mode):
                    child.links += 2
                    inode.links += 1
                else:
                    child.links += is_first
