"""Opens anything that holds a tree, by name and for reading."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING

from flashsim import Nand
from fsd.files.filesystem import Filesystem

from ..base.arguments import StrPath
from ..base.errors import Error
from ..base.progress import Progress
from ..foreign import named
from ..tree.view import File, ListedTree, TreeView
from .formats import NO_SELECTION, Format, Selection, recognise
from .image import READ_ONLY, explained, open_nand
from .native import NativeTree, salvaged_tree
from .raw import open_raw

if TYPE_CHECKING:
    from ..foreign.image import Image
    from ..foreign.volumes import Volume


class Source(ABC):
    """An open directory, archive or image. Its tree is not read until it is asked for."""

    @property
    def holds_files(self) -> bool:
        """False for a volume of raw bytes, such as a kernel. Its tree is a directory with that one file."""
        return True

    @abstractmethod
    def tree(self) -> TreeView:
        """The tree as a mount would show it."""

    def refuse_as_root(self) -> None:
        """Raise Error if its tree only lists volumes, where the user must have meant the files in one."""
        return

    def salvaged_tree(self, progress: Progress) -> TreeView:
        """The most that can be saved of the tree, even if it cannot be mounted."""
        return self.tree()

    def raw_volume(self) -> File | None:
        """The bytes of the selected volume as one file, if this is a source that has volumes."""
        return None


@contextmanager
def open_source(path: StrPath, selection: Selection = NO_SELECTION) -> Iterator[Source]:
    """Errors about the source name it, also those that come up inside the block."""
    found = recognise(path, selection)
    if found is Format.FOREIGN:
        from ..foreign.image import open_foreign

        with open_foreign(path, selection.mtdparts) as image:
            yield _ForeignSource(image, selection)
    elif found in (Format.DIRECTORY, Format.TAR):
        from ..tree.source import read_tree

        with read_tree(path, now_ns=0) as entries:
            yield _ListedSource(ListedTree(entries))
    else:
        with open_nand(path, writable=False) as chip, explained(path):
            yield _NativeSource(chip)


@contextmanager
def open_view(path: StrPath, selection: Selection = NO_SELECTION) -> Iterator[TreeView]:
    with open_source(path, selection) as source:
        yield source.tree()


class _ListedSource(Source):
    """A directory or a tar archive."""

    def __init__(self, tree: ListedTree) -> None:
        self._tree = tree

    def tree(self) -> TreeView:
        return self._tree


class _NativeSource(Source):
    """A chip with a tncfs volume."""

    def __init__(self, chip: Nand) -> None:
        self._chip = chip

    def tree(self) -> TreeView:
        return NativeTree(Filesystem.open(self._chip, READ_ONLY))

    def salvaged_tree(self, progress: Progress) -> TreeView:
        return salvaged_tree(self._chip, progress)


class _ForeignSource(Source):
    """One volume of a dump, or of a UBI, UBIFS or JFFS2 image. If we can read none, all of them as files."""

    def __init__(self, image: "Image", selection: Selection) -> None:
        self._image = image
        self._name = None if selection.is_shared and len(image.volumes) == 1 else selection.volume

    @cached_property
    def _volume(self) -> "Volume | None":
        """Chosen late, since the bytes of a partition can be had even if it has several filesystems."""
        with named(self._image.path):
            return self._image.select(self._name)

    @property
    def holds_files(self) -> bool:
        return self._volume is None or self._volume.holds_files or self._volume.holds == "tncfs"

    def tree(self) -> TreeView:
        volume, path = self._volume, self._image.path
        if volume and volume.holds == "tncfs":
            with explained(path, is_partition=True):
                chip = open_raw(f"{path}: {volume.name}", volume.medium.read, volume.medium.size)
                return _NativeSource(chip).tree()
        with named(path):
            return self._image.tree(volume)

    def refuse_as_root(self) -> None:
        if self._volume and self.holds_files:
            return
        for volume in [self._volume] if self._volume else self._image.volumes:
            if volume.holds_other_filesystem:
                raise Error(f"{self._image.path}: {volume.why_unreadable()}")

    def raw_volume(self) -> File | None:
        with named(self._image.path):
            volume = self._image.select(None) if self._name is None else self._image.find(self._name)
        return None if volume is None else volume.as_file()
