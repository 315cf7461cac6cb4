"""Which records no mount may find any more, and which states of the chip count as equal."""

from collections.abc import Hashable, Sequence
from functools import cache
from typing import NamedTuple

from fsd.settings import DEFAULT_FANOUT
from fsd.store.checkpoint import Checkpoint
from fsd.volume.probe import COPIES, window
from fsd.volume.record import TOP, Record, decode_pointer
from fsd.volume.root import Root

from .chip import ERASED, GARBAGE, UNREADABLE, Block, Choices, ChoosingChip

# No step writes this checkpoint. A mount that finds it has gone back in time.
OUTDATED = Checkpoint(DEFAULT_FANOUT, commits=0)
_OUTDATED_PAYLOAD = OUTDATED.encode()


def outdate(chip: ChoosingChip, root: Root) -> None:
    """A change of the root pointer has returned, so replace each record but the newest of each ring.

    The replacement has the same ring and generation, so a mount treats its block as before. This is the
    search's oracle, and it also makes states equal that differ only in their past.
    """
    newest_pairs = {ring.current: (chip.blocks[ring.current].next_page - 1) // COPIES for ring in root.rings}
    # If the top ring was not written, a later mount may still find another record in it.
    spared_ring = None if root.top.current in chip.written else TOP
    for number, block in enumerate(chip.blocks):
        chip.blocks[number] = _outdated(block, newest_pairs.get(number), spared_ring)


@cache
def _outdated(block: Block, newest_pair: int | None, spared_ring: int | None) -> Block:
    def replaced(data: bytes | None, index: int) -> bytes | None:
        record = _record(data, index)
        if record is None or record.ring == spared_ring or index // COPIES == newest_pair:
            return data
        stand_in = Record(record.geometry, record.ring, generation=record.generation)
        return stand_in._replace(payload=_OUTDATED_PAYLOAD).encode(index)

    pages = tuple(tuple(replaced(data, index) for data in page) for index, page in enumerate(block.pages))
    return block._replace(pages=pages)


@cache
def _record(data: bytes | None, index: int) -> Record | None:
    """The header of an export and the records of format 1 are left as plain bytes."""
    record = None if data is UNREADABLE else Record.decode(data, index)
    return None if record is None or record.is_header else record


class _Entry(NamedTuple):
    """What matters of a record that a mount may find."""

    rings: int
    busy: bool
    blocks: tuple[int, ...]
    others: tuple[int, ...]  # The blocks that its payload names.


class _Outline(NamedTuple):
    """A block without its numbers."""

    ring: int  # -1 if it holds no record.
    generation: int
    pages: str
    entries: tuple[_Entry, ...]


@cache
def _outline(block: Block) -> _Outline:
    ring = generation = -1
    entries: list[_Entry] = []
    pages = []
    for index, page in enumerate(block.pages):
        symbols = []
        for data in page:
            record = _record(data, index)
            if record is None:
                symbols.append({ERASED: ".", UNREADABLE: "?", GARBAGE: "!"}.get(data) or data.hex())
                continue
            if ring < 0:
                ring, generation = record.ring, record.generation
            if record.payload in (b"", _OUTDATED_PAYLOAD):
                symbols.append("-")
                continue
            if (entry := _entry(record)) not in entries:
                entries.append(entry)
            symbols.append(str(entries.index(entry)))
        pages.append("".join(sorted(symbols)))
    if ring >= 0 and not entries:
        del pages[COPIES:-COPIES]  # Between an outdated first record and the seal, all is outdated too.
    flags = block.is_unstable, block.is_failing, block.is_bad
    return _Outline(ring, generation, f"{pages} {flags}", tuple(entries))


def _entry(record: Record) -> _Entry:
    if record.ring == TOP and record.rings > 1:
        others = decode_pointer(record.payload)
    else:
        head = Checkpoint.decode(record.payload).gc_head
        others = ((head - 1) // record.geometry.erase_size,) if head else ()
    return _Entry(record.rings, record.busy, tuple(sorted(record.blocks)), tuple(sorted(others)))


def _distance(generation: int, below: list[int]) -> str:
    """A writer looks at a gap only to decide whether the second block below may be a fallback."""
    if below and generation == below[-1]:
        return "equal"
    if len(below) > 1 and generation > below[-1] + 1:
        return "gap"
    return "above"


def identity(blocks: Sequence[Block]) -> Hashable:
    """Equal for states that differ only in the numbers of their blocks, generations and checkpoints.

    It keeps the order of the generations and the gaps between them, which blocks each record names, and
    which lie in the window.
    """
    outlines = [_outline(block) for block in blocks]
    in_window = set(window(ChoosingChip(blocks, Choices())))
    looks = [(outline.pages, number in in_window) for number, outline in enumerate(outlines)]
    holders = [number for number, outline in enumerate(outlines) if outline.ring >= 0]
    holders.sort(key=lambda number: outlines[number][:3])
    names = {number: name for name, number in enumerate(holders)}

    def renamed(numbers: tuple[int, ...]) -> tuple[int, ...]:
        for number in sorted(numbers, key=looks.__getitem__):
            names.setdefault(number, len(names))
        return tuple(sorted(names[number] for number in numbers))

    records: list[Hashable] = []
    below: dict[int, list[int]] = {}  # The generations so far, of each ring.
    for number in holders:
        ring, generation, _, entries = outlines[number]
        records.append((ring, _distance(generation, below.setdefault(ring, []))))
        below[ring].append(generation)
        records += [
            (entry.rings, entry.busy, renamed(entry.blocks), renamed(entry.others)) for entry in entries
        ]
    blank = _outline(Block.erased(len(blocks[0].pages))).pages
    rest = [
        look
        for number, look in enumerate(looks)
        if number not in names and look[0] != blank and not blocks[number].is_bad
    ]
    return tuple(records), tuple(looks[number] for number in names), tuple(sorted(rest))
