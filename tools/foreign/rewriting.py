"""Writes a tree as an image like a given one: the same kind, geometry, compression and other volumes."""

import os
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import repeat
from typing import BinaryIO, cast

from ..base.errors import Error
from ..base.progress import Progress
from ..base.text import format_size, inert
from ..tree import Entry, show
from .dump import Dump
from .image import Image
from .inodes import ROOT, Inode, Tree
from .jffs2 import writer as jffs2
from .jffs2.log import SMALLEST_BLOCK
from .jffs2.reader import Jffs2
from .planning import plan
from .ubi.records import AUTORESIZE, STATIC
from .ubi.writer import write_ubi
from .ubifs import nodes as ubifs_nodes
from .ubifs import writer as ubifs
from .ubifs.reader import Ubifs

_SEE_TO_IT = "the original does not say whether the partition has room for that"
_FULL = "the filesystem is so full that the kernel may refuse writes"
_LARGER = "if there is more room on the chip, give it with --size"


class Rewrite:
    """`size` and `erase_size` say what the original cannot. `notes` are for the user."""

    def __init__(self, image: Image, name: str | None, size: int | None, erase_size: int | None) -> None:
        volume = image.select(name)
        if volume is None or not volume.holds_files:
            what = f"volume {inert(volume.name)} holds" if volume else "its volumes hold"
            raise Error(f"{what} no UBIFS or JFFS2, so there is no filesystem to make anew")
        if erase_size is not None and (volume.holds != "jffs2" or volume.in_ubi):
            raise Error("it names its erase size itself; leave out --erase-size")
        if erase_size is not None and not (SMALLEST_BLOCK <= erase_size <= 32 << 20 and erase_size % 4 == 0):
            raise Error(f"no JFFS2 has erase blocks of {erase_size} bytes")
        self._image, self._volume = image, volume
        self._block = erase_size or volume.block_size
        self._is_told = erase_size is not None
        self._room = None if size is None else size // self._block
        self._tree: Tree = image.tree(volume)
        if isinstance(volume.filesystem, Ubifs):
            ubifs.check_superblock(volume.filesystem.superblock, self._block)
        self.notes: list[str] = []

    def write(self, out: BinaryIO, entries: Sequence[Entry], scratch: str, progress: Progress) -> None:
        """`scratch` is a directory with room for the volume."""
        volume, device = self._volume, self._volume.partition.device
        is_ubifs = volume.holds == "ubifs"
        before = {path: cast(Inode, node) for path, node in self._tree.entries}
        planned = plan(entries, before, ubifs_nodes.FIRST_INODE + 1 if is_ubifs else ROOT + 1)
        for path, inode in planned:
            kept = before[path].xattrs if path in before else {}  # what it held once, it can hold again
            new = {name: value for name, value in inode.xattrs.items() if kept.get(name) != value}
            if fault := (ubifs if is_ubifs else jffs2).inode_fault(replace(inode, xattrs=new)):
                raise Error(f"{show(path)}: {fault}")
        self._note_owners(planned, before)
        inodes = [inode for _, inode in planned]
        total, done = sum(inode.size + 1 for inode in inodes), 0

        def advance(size: int) -> None:
            nonlocal done
            done += size + 1
            progress("writing", done / total)

        write = self._write_ubifs if is_ubifs else self._write_jffs2
        if device and volume.in_ubi:
            with tempfile.TemporaryFile(dir=scratch) as inner:
                reserved = write(inner, inodes, advance)
                content = Dump(inner.fileno(), 0, inner.seek(0, os.SEEK_END))
                write_ubi(out, device, volume.in_ubi, content, reserved)
            self._note_other_volumes()
        else:
            write(out, inodes, advance)
        dump = volume.partition.dump
        if dump.start or len(self._image.partitions) > 1 or self._image.has_more_after(dump.end):
            self.notes.append(
                f"the new image is only the {volume.partition.kind.upper()} partition, which starts at byte"
                f" {dump.start:#x} of the original"
            )

    def _write_ubifs(self, out: BinaryIO, inodes: list[Inode], advance: Callable[[int], None]) -> int:
        """Returns how many erase blocks a UBI volume must reserve for it."""
        fs, inner = self._volume.filesystem, self._volume.in_ubi
        assert isinstance(fs, Ubifs) and fs.superblock
        superblock = fs.superblock
        if superblock.min_io_size >= 512:  # nandwrite programs empty pages, which the first mount must undo
            superblock = superblock._replace(flags=superblock.flags | ubifs_nodes.SPACE_FIXUP)
        room = self._room if self._room is not None else self._room_in_ubi()
        limit = superblock.max_leb_count if room is None else min(room, superblock.max_leb_count)
        written = ubifs.write_ubifs(out, superblock, inodes, self._tree.survey(), advance)
        needed = written.size if inner and inner.record.type == STATIC else written.to_write
        if needed > limit:
            # An original that had no room to write either need not have it now.
            if written.size > min(limit, ubifs.size_of(superblock, fs.master) if fs.master else 0):
                most = superblock.max_leb_count
                way_out = _LARGER if needed <= most else f"the superblock allows no more than {most}"
                raise _too_large(needed, limit, self._block, way_out)
            self.notes.append(_FULL)
        if self._room is not None or inner is None:
            return limit if room is None else room
        if room is None and (more := written.size - inner.record.reserved) > 0:
            name = inert(self._volume.name)
            self.notes.append(f"volume {name} grew by {format_size(more * self._block)}; {_SEE_TO_IT}")
        return max(inner.record.reserved, written.size)

    def _room_in_ubi(self) -> int | None:
        """The erase blocks that the volume may take, if the original tells."""
        inner, device = self._volume.in_ubi, self._volume.partition.device
        if not (inner and device):
            return None
        if not inner.record.flags & AUTORESIZE:
            return inner.record.reserved
        return inner.record.reserved + device.unreserved_blocks() if device.free_blocks else None

    def _write_jffs2(self, out: BinaryIO, inodes: list[Inode], advance: Callable[[int], None]) -> int:
        fs, inner = self._volume.filesystem, self._volume.in_ubi
        assert isinstance(fs, Jffs2)
        log, partition = fs.log, self._volume.partition
        style = jffs2.Style(
            log.form,
            self._block,
            fs.is_certain or self._is_told,
            min(log.cleanmarker, self._block // 2),
            log.has_summaries,
            fs.facts()["compressors"] or _usual_compressors(self._tree),
        )
        blocks = jffs2.write_jffs2(out, style, inodes, advance)
        if not style.is_certain and log.last <= self._block and blocks > 1:
            self.notes.append(
                f"the original does not show its erase size, so {format_size(self._block)} is assumed;"
                " give the chip's with --erase-size"
            )
        size = -(-self._volume.medium.size // self._block)
        used = {place * SMALLEST_BLOCK // self._block for place in log.used}
        if self._room is not None:
            room = self._room
        elif inner:
            room = inner.record.reserved
        elif len(used) < size:
            room = size - len(partition.bad_blocks)
        else:  # an image that ends with its data does not say how large its partition is
            if blocks > size:
                self.notes.append(f"the image grew to {format_size(blocks * self._block)}; {_SEE_TO_IT}")
            return blocks
        if (needed := blocks + jffs2.reserve(room, self._block)) > room:
            if blocks > min(room, len(used) + 1):
                raise _too_large(needed, room, self._block, _LARGER)
            self.notes.append(_FULL)
        # Padded to the size of a dump of NAND, the image would not fit between that chip's bad blocks.
        is_dump = partition.dump.spare or max(used, default=-1) >= len(used)
        if not (inner or (is_dump and not style.cleanmarker)):
            out.writelines(repeat(jffs2.empty_block(style), room - blocks))
        return room

    def _note_owners(self, planned: list[tuple[bytes, Inode]], before: dict[bytes, Inode]) -> None:
        """What a tree loses when it is extracted to a directory without root."""
        me = os.geteuid()
        taken = [path for path, inode in planned if path in before and before[path].uid != inode.uid == me]
        if me and taken:
            self.notes.append(
                f"{len(taken):,} files now belong to your user, {me}, such as {show(taken[-1])};"
                " give --all-root, or edit a tncfs image, which keeps every owner"
            )

    def _note_other_volumes(self) -> None:
        device = self._volume.partition.device
        assert device
        self.notes += [f"the original is damaged: {line}" for line in device.damage]
        for other in self._image.volumes:
            if other.partition is self._volume.partition and other is not self._volume and other.in_ubi:
                lines = [line for line in other.damage() if line not in device.damage]
                self.notes += [f"volume {inert(other.name)} is copied as it is: {line}" for line in lines]


def _usual_compressors(tree: Tree) -> list[str]:
    """For an original with nothing compressed: that was by choice only if it has something to compress."""
    return [] if any(inode.size >= 4096 for _, inode in tree.files()) else ["zlib"]


def _too_large(needed: int, room: int, block: int, way_out: str) -> Error:
    return Error(
        f"the tree does not fit, by {format_size((needed - room) * block)}: with room to write it needs"
        f" {needed} erase blocks of {format_size(block)}, and there are {room}; {way_out}"
    )
