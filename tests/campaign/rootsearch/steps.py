"""All that a store may ask of the root pointer, and the arrangements of the rings that a search starts from.

The engine is the real one, on a volume that holds no files. So only the root pointer writes to the chip.
"""

from collections.abc import Callable
from typing import NamedTuple

from google_crc32c import extend as crc32c

from fsd import nodes
from fsd.locations import locate
from fsd.settings import DEFAULT_FANOUT
from fsd.store.checkpoint import Checkpoint
from fsd.store.engine import Engine
from fsd.volume.flashed import Header, tag
from fsd.volume.pages import Pages
from fsd.volume.probe import COPIES, window
from fsd.volume.record import Record
from fsd.volume.ring import RING_BLOCKS, free_in_window
from fsd.volume.root import Root

from .chip import ERASED, PAGE_SIZE, UNREADABLE, Block, Choices, ChoosingChip
from .states import outdate

Step = Callable[[Engine], None]

_SMALLEST_CHIP = 16  # Erase blocks. All of them lie in the window.
# A chip whose window is full has a few free blocks in its middle. The window grows by a block when one of its
# own goes bad, so one more block of data lies on each side of them.
_FREE_IN_THE_MIDDLE = range(9, 9 + RING_BLOCKS)
_CHIP_WITH_A_MIDDLE = _SMALLEST_CHIP + len(_FREE_IN_THE_MIDDLE) + 2
_DATA = bytes([nodes.LEAF]).ljust(PAGE_SIZE, b"\0")


def mount(chip: ChoosingChip) -> Engine:
    """Blocks that start with a node are in use, as if the index led to them."""
    engine = Engine.open(chip)
    for number, block in enumerate(chip.blocks):
        if _holds_nodes(block):
            _charge(engine, number)
    return engine


def recover(engine: Engine) -> None:
    """The first write of a mount."""
    engine.start_writing(spare_blocks=engine.pages.geometry.blocks)  # So many that it opens no journal.


def commit(engine: Engine) -> None:
    _commit(engine, gc_head=0)


def move_lower(engine: Engine) -> None:
    if engine.table.free > RING_BLOCKS:
        engine.root.move_lower(engine.blocks)


def drop_lower(engine: Engine) -> None:
    engine.root.drop_lower(engine.blocks)


def exchange_first_spare(engine: Engine) -> None:
    _exchange(engine, 0)


def exchange_last_spare(engine: Engine) -> None:
    _exchange(engine, -1)


def exchange_when_full(engine: Engine) -> None:
    """The top ring then rotates to a block that no record lists yet."""
    engine.root.top.close()
    _exchange(engine, 0)


def scrub(engine: Engine) -> None:
    engine.pages.decaying.add(engine.root.top.current)
    commit(engine)


def reuse_and_scrub(engine: Engine) -> None:
    """Data takes the blocks that the rings have left, and then the top ring rotates."""
    pages = engine.pages
    for block in range(pages.geometry.blocks):
        is_free = engine.table.is_free(block) and not pages.nand.is_bad(block)
        if is_free and pages.chip.blocks[block].next_page:
            pages.chip.blocks[block] = Block.erased(pages.per_block).programmed(0, _DATA)
            _charge(engine, block)
    scrub(engine)


STEPS = (
    commit,
    move_lower,
    drop_lower,
    exchange_first_spare,
    exchange_last_spare,
    exchange_when_full,
    scrub,
    reuse_and_scrub,
)


def _commit(engine: Engine, gc_head: int) -> None:
    checkpoint = engine.checkpoint._replace(commits=engine.checkpoint.commits + 1, gc_head=gc_head)
    engine.checkpoint = checkpoint
    engine.root.write(checkpoint.encode(), engine.blocks)


def _exchange(engine: Engine, spare: int) -> None:
    """As upkeep does it: a ring that is short only gains a block, and one that is long only loses one."""
    top = engine.root.top
    spares = [block for block in top.blocks if block != top.current]
    old = spares[spare] if len(top.blocks) >= RING_BLOCKS else None
    new = [_take_in_window(engine)] if len(top.blocks) <= RING_BLOCKS else []
    engine.root.exchange(new, old, engine.blocks)


def _take_in_window(engine: Engine) -> int:
    """Hold the least worn free block of the window. If data fills the window, a block is emptied first."""
    chip, table = engine.pages.chip, engine.table
    if free := free_in_window(engine.blocks):
        block = min(free, key=table.erases)
    else:
        block = next(block for block in window(chip) if _holds_nodes(chip.blocks[block]))
        chip.blocks[block] = Block.erased(engine.pages.per_block)
        table.credit(_node_in(engine, block))
    table.hold(block)
    return block


def _holds_nodes(block: Block) -> bool:
    readings = block.pages[0]
    return len(readings) == 1 and readings[0] is not UNREADABLE and readings[0][0] in nodes.KINDS


def _charge(engine: Engine, block: int) -> None:
    engine.table.charge(_node_in(engine, block))


def _node_in(engine: Engine, block: int) -> int:
    return locate(block * engine.pages.erase_size, PAGE_SIZE)


class Arrangement(NamedTuple):
    """A volume after a history without power cuts. The history is a word, with one letter for each event.

    m  a mount, with its first write        c  a commit
    l  the lower ring starts, or moves      d  the lower ring is dropped
    x  a block of the top ring is exchanged h  a commit that names a write head's block, which stays empty
    p  a copy of the top ring's newest record is lost
    w  data fills the window, so that a block that the top ring must take at once lies outside it
    o  after w: the top ring gets such a block in place of a spare

    A history that starts with F begins with a flashed export instead of mkfs, and one with O with format 1.
    """

    history: str
    pages_per_block: int

    def build(self) -> tuple[Block, ...]:
        count = _CHIP_WITH_A_MIDDLE if "w" in self.history else _SMALLEST_CHIP
        chip = ChoosingChip([Block.erased(self.pages_per_block)] * count, Choices())
        if self.history == "F":
            _flash_export(chip)
        elif self.history == "O":
            _write_format_1(chip)
        else:
            self._play(chip)
        return tuple(chip.blocks)

    def _play(self, chip: ChoosingChip) -> None:
        pages = Pages(chip)
        engine = Engine(pages, Root(pages), Checkpoint(DEFAULT_FANOUT))
        engine.root.create(engine.blocks)
        commit(engine)
        for event in self.history:
            if event == "m":
                engine = mount(chip)
                recover(engine)
            else:
                _EVENTS[event](engine)
        outdate(chip, engine.root)


def _name_write_head(engine: Engine) -> None:
    _commit(engine, gc_head=engine.blocks.take() * engine.pages.erase_size + 1)


def _lose_copy(engine: Engine) -> None:
    blocks, current = engine.pages.chip.blocks, engine.root.top.current
    blocks[current] = blocks[current].with_page(blocks[current].next_page - 1, (UNREADABLE,))


def _fill_window(engine: Engine) -> None:
    chip = engine.pages.chip
    for block in range(len(chip.blocks)):
        if engine.table.is_free(block) and block not in _FREE_IN_THE_MIDDLE:
            chip.blocks[block] = chip.blocks[block].programmed(0, _DATA)
            _charge(engine, block)


def _leave_window(engine: Engine) -> None:
    top = engine.root.top
    spare = next(block for block in top.blocks if block != top.current)
    engine.root.exchange([engine.blocks.take()], spare, engine.blocks)


_EVENTS = {
    "c": commit,
    "l": move_lower,
    "d": drop_lower,
    "x": exchange_first_spare,
    "h": _name_write_head,
    "p": _lose_copy,
    "w": _fill_window,
    "o": _leave_window,
}


def _flash_export(chip: ChoosingChip) -> None:
    """The smallest export: a header, and one block that holds only its tag."""
    identifier = 7
    geometry = chip.geometry
    last = nodes.frame(nodes.TAG, tag(identifier, 1), geometry.erase_size).ljust(PAGE_SIZE, b"\xff")
    checkpoint = Checkpoint(DEFAULT_FANOUT, commits=1, clean=1, origin=identifier)
    header = Header(identifier, 2, 0, crc32c(0, last), checkpoint.encode())
    for index in range(COPIES):
        chip.program(index, Record(geometry, rings=0, payload=header.encode()).encode(index))
    chip.program(geometry.pages_per_block, last)


def _write_format_1(chip: ChoosingChip) -> None:
    """The one ring of a small chip, with a record in each block. Only the newest has a checkpoint."""
    per_block = chip.geometry.pages_per_block
    # Its 15 numbers: fanout, sequence, commits, six totals and roots, clean, and the journal and heads.
    newest = bytes([DEFAULT_FANOUT, 0, 1, *[0] * 6, 1, *[0] * 5])
    for block, payload in enumerate([b"", b"", newest]):
        record = Record(chip.geometry, generation=block + 1, blocks=(0, 1, 2), payload=payload)
        for page in range(block * per_block, block * per_block + COPIES):
            chip.program(page, _in_format_1(record, page))


def _in_format_1(record: Record, page: int) -> bytes:
    encoded = record.encode(0)
    size = int.from_bytes(encoded[8:10], "little") - 2  # It lacks the length of the list of skipped blocks.
    data = encoded[:8] + size.to_bytes(2, "little") + (1).to_bytes(2, "little") + encoded[12 : size - 4]
    return (data + crc32c(page, data).to_bytes(4, "little") + ERASED)[:PAGE_SIZE]
