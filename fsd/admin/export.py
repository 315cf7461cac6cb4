"""Writes a volume's live leaves as a file for a flasher, with a new index and no garbage."""

import errno
import hashlib
from collections.abc import Callable
from functools import partial
from typing import BinaryIO, NamedTuple

from google_crc32c import value as crc32c

from flashsim.nand import Geometry

from .. import nodes
from ..errors import FormatError
from ..locations import address_of, end_of, size_of
from ..rounding import round_up
from ..store.checkpoint import Checkpoint
from ..store.engine import Engine
from ..store.loading import why_unwritable
from ..store.records import LOST, REST, as_part, encode_leaf, is_protected
from ..store.store import Store
from ..volume.flashed import Header, tag
from ..volume.pages import Pages
from ..volume.probe import COPIES
from ..volume.record import Record
from ..volume.root import Root
from .live import LiveLeaves
from .placement import SEQUENCE, Place, Placement, Placer, node_size

# How much larger than the compact export one may be that keeps the places of a base.
MOST_GROWTH_PERCENT = 3
_ID_BYTES = 7  # Of the hash. So the id takes 8 bytes in a tag, at most.

Progress = Callable[[float], None]


class Exported(NamedTuple):
    """What `export` has written."""

    blocks: int  # The erase blocks of the file.
    has_lost_leaves: bool  # Whether it takes over leaves that a repair has given up.
    moved_share: float = 0.0  # With a base: how much of the files' stored bytes has a new address.


def export(
    source: Store, stream: BinaryIO, progress: Progress = lambda done: None, base: Store | None = None
) -> Exported:
    """The same leaves always give the same file. With `base`, an earlier export, they keep their places."""
    if reason := why_unwritable(source.engine.index):
        raise FormatError(reason)
    geometry, fanout = source.engine.pages.geometry, source.engine.checkpoint.fanout
    leaves = LiveLeaves(source)
    digest = hashlib.sha256(repr((geometry, fanout)).encode())
    sizes = {}
    has_lost_leaves = False
    for count, (key, value) in enumerate(leaves):
        progress(count / source.leaves / 2)
        digest.update(b"%d %d " % (key, -1 if value is None else len(value)) + (value or b""))
        if value is None:
            has_lost_leaves = True
        elif base and not is_protected(key):
            sizes[key] = len(value)
    identifier = _identifier(digest.digest())

    def write(writer: _Writer, report: Progress = lambda done: progress((1 + done) / 2)) -> int:
        for count, (key, value) in enumerate(leaves):
            report(count / source.leaves)
            writer.add(key, value)
        return writer.finish()

    if base is None or base.engine.checkpoint.origin == identifier:  # Then the base is this very file.
        return Exported(write(_Writer(stream, geometry, fanout, identifier)), has_lost_leaves)
    compact = _Writer(None, geometry, fanout, identifier)
    most_blocks = write(compact, lambda done: None) * (100 + MOST_GROWTH_PERCENT) // 100
    # Files with the same id must be the same, or a flasher that stopped early could mix them unnoticed.
    digest.update(b"after %d" % base.engine.checkpoint.origin)
    successor = _identifier(digest.digest())
    placement = Placer(base, successor, sizes, compact.protected_blocks).place(most_blocks)
    if placement is None:
        return Exported(
            write(_Writer(stream, geometry, fanout, identifier)), has_lost_leaves, moved_share=1.0
        )
    blocks = write(_Writer(stream, geometry, fanout, successor, placement))
    return Exported(blocks, has_lost_leaves, placement.moved_share)


def is_export(store: Store) -> bool:
    """Whether this is an export that nothing has written to since."""
    return store.engine.root.flashed is not None


def _identifier(digest: bytes) -> int:
    return int.from_bytes(digest[:_ID_BYTES], "little") or 1  # 0 stands for "no export".


class _File:
    """A `Nand` that is only written. Without a stream it drops all, which serves to measure an export."""

    ecc_strength = 0

    def __init__(self, stream: BinaryIO | None, geometry: Geometry) -> None:
        self.geometry = geometry
        self.erased: set[int] = set()
        self.last_page = 0, b""  # The number and the data of the highest page that was programmed.
        self._stream = stream

    def write_at(self, address: int, data: bytes) -> None:
        if self._stream:
            self._stream.seek(address)
            self._stream.write(data)

    def read(self, page: int) -> tuple[bytes, int]:
        raise OSError(errno.EBADF, "a file for flashing is not read while it is written")

    def program(self, page: int, data: bytes) -> None:
        self.write_at(page * self.geometry.page_size, data)
        self.last_page = max(self.last_page, (page, data))

    def erase(self, block: int) -> None:
        self.write_at(block * self.geometry.erase_size, b"\xff" * self.geometry.erase_size)
        self.erased.add(block)

    def is_bad(self, block: int) -> bool:
        return False

    def mark_bad(self, block: int) -> bool:
        return False  # No write to a file fails in that way.

    def sync(self) -> None:
        """The caller syncs the whole file."""


class _Writer:
    """Writes one export, from leaves in the order of their keys.

    Write heads append them to erase blocks, which a new block table hands out in order. Leaves that the
    placement names go to their places instead.
    """

    def __init__(
        self,
        stream: BinaryIO | None,
        geometry: Geometry,
        fanout: int,
        identifier: int,
        placement: Placement | None = None,
    ) -> None:
        self._file = _File(stream, geometry)
        self._pages = Pages(self._file)
        self._identifier = identifier
        self._places = placement.places if placement else {}
        self._placed_end = 0  # The address after the last placed node.
        self._tagged_by_protected_head: list[int] = []
        engine = Engine(self._pages, Root(self._pages), Checkpoint(fanout, SEQUENCE, origin=identifier))
        self._engine = engine
        engine.blocks.allocate()  # For the header.
        engine.gc_head.tag = partial(tag, identifier)
        engine.protected_head.tag = self._protected_tag
        for block in sorted(placement.data_blocks) if placement else []:
            engine.table.hold(block)
            self._start_block(block)

    @property
    def protected_blocks(self) -> int:
        return len(self._tagged_by_protected_head)

    def add(self, key: int, value: bytes | None) -> None:
        """None stands for a value that is known to be lost."""
        engine = self._engine
        if value is None:
            engine.index.put(key, LOST)
        elif key in self._places:
            self._add_placed(key, value, self._places[key])
        else:
            head = engine.protected_head if is_protected(key) else engine.gc_head
            engine.index.write(head, key, SEQUENCE, value)

    def finish(self) -> int:
        """Write the index and the header. Returns the erase blocks of the file."""
        file, pages = self._file, self._pages
        checkpoint = self._engine.write_trees(with_table=False)._replace(clean=1)
        self._end_with_spare_page()
        page, data = file.last_page
        last_block, index = divmod(page, pages.per_block)
        for block in set(range(last_block)) - file.erased:
            self._start_block(block)
        header = Header(self._identifier, last_block + 1, index, crc32c(data), checkpoint.encode())
        record = Record(pages.geometry, rings=0, payload=header.encode())
        for copy in range(COPIES):
            file.program(copy, record.encode(copy))
        return header.blocks

    def _protected_tag(self, block: int) -> bytes:
        self._tagged_by_protected_head.append(block)
        return tag(self._identifier, block)

    def _start_block(self, block: int) -> None:
        """For a block that no write head fills."""
        address = block * self._pages.erase_size
        self._file.erase(block)
        self._file.write_at(address, nodes.frame(nodes.TAG, tag(self._identifier, block), address))

    def _add_placed(self, key: int, value: bytes, place: Place) -> None:
        body = encode_leaf(key, SEQUENCE, value)
        if not place.rest:
            self._write_node(key, nodes.LEAF, body, place.first)
            return
        in_rest = size_of(place.rest) - node_size(key + REST, 0)
        self._write_node(key, nodes.PART, as_part(body, in_rest), place.first)
        rest = encode_leaf(key + REST, SEQUENCE, value[-in_rest:])
        self._write_node(key + REST, nodes.LEAF, rest, place.rest)

    def _write_node(self, key: int, kind: int, body: bytes, location: int) -> None:
        address = address_of(location)
        self._file.write_at(address, nodes.frame(kind, body, address))
        self._engine.index.put(key, location)
        self._placed_end = max(self._placed_end, end_of(location))

    def _end_with_spare_page(self) -> None:
        """A cut may leave the flasher's last page unstable, so it must be parity, or of no use."""
        pages, gc_head = self._pages, self._engine.gc_head
        last_page, _ = self._file.last_page
        if last_page // pages.per_block == gc_head.block:
            gc_head.append(nodes.TAG, tag(self._identifier, 0))
            gc_head.flush()
        elif self._placed_end > last_page * pages.page_size:
            address = round_up(self._placed_end, pages.page_size)
            block, offset = divmod(address, pages.erase_size)
            if offset == 0:
                self._file.erase(block)
            spare = nodes.frame(nodes.TAG, tag(self._identifier, 0 if offset else block), address)
            self._file.program(address // pages.page_size, spare.ljust(pages.page_size, b"\xff"))
