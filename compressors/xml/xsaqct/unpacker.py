"""Walks a frame's annotated tree and gives back its text: all of it, or only what a query needs."""

import heapq
import zlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import repeat
from typing import BinaryIO

from ..scan import ATTRIBUTE
from .archive import WHOLE, Archive, Container, FrameReader, checksum, damaged, read_form
from .spelling import Speller
from .tree import CLOSE, CONTINUED, CUT, END, Node, numbers, read_tree
from .whole import read_whole

_PIECE = 1 << 16


@dataclass
class Need:
    """What to decode of a node. Children that are not listed are left out."""

    text: bool = False
    attributes: Collection[bytes] = ()
    children: "dict[Node, Need]" = field(default_factory=dict)


def everything(root: Node) -> Need:
    top = Need(True, root.values)
    todo = [(root, top)]
    while todo:
        node, need = todo.pop()
        need.children = {child: Need(True, child.values) for child in node.children}
        todo += need.children.items()
    return top


def _values(container: Container) -> Iterator[bytes]:
    content, start = container.read(), 0
    while (end := content.find(END, start)) >= 0:
        yield content[start:end]
        start = end + 1


class _Cursor:
    """How far the walk has come in each of a node's containers."""

    def __init__(self, node: Node, need: Need, with_before: bool) -> None:
        self.structure = structure = node.structure()
        self._name = node.name
        self._until_cut = sum(1 for _ in numbers(structure.rounds)) if node.flags & CUT else -1
        self.before = _values(node.before) if with_before else repeat(b"")
        self._last = _values(node.last) if need.text else repeat(b"")
        self._values = {key: _values(node.values[key]) for key in need.attributes}
        self._shape_numbers = numbers(structure.shape_numbers)
        self._templates: dict[int, tuple[list[tuple[bytes, Iterator[bytes], bytes]], bytes]] = {}
        self._rounds = numbers(structure.rounds)
        self._round = 0
        self._children: list[_Cursor] = []
        self._runs: Iterator[tuple[int, int, int]] = iter(())
        self._run: tuple[int, int, int] | None = None

    def adopt(self, children: "list[_Cursor]") -> None:
        def runs(order: int) -> Iterator[tuple[int, int, int]]:
            return ((at, order, count) for at, count in children[order].structure.counts())

        self._children = children
        self._runs = heapq.merge(*map(runs, range(len(children))))
        self._run = next(self._runs, None)

    def start_tag(self) -> bytes:
        number = next(self._shape_numbers)
        if number not in self._templates:
            shape, slots, at = self.structure.shapes[number], [], 0
            while match := ATTRIBUTE.match(shape, at):
                if match[2] in self._values:
                    slots.append((match[0][:-1], self._values[match[2]], match[0][-1:]))
                at = match.end()
            if shape != CONTINUED and not shape.endswith(b">"):
                raise damaged("a tag has no end")
            self._templates[number] = slots, shape[at:]
        slots, end = self._templates[number]
        if not end:
            return b""
        return b"".join(
            [b"<", self._name, *[lead + next(values) + quote for lead, values, quote in slots], end]
        )

    def children(self) -> "Iterator[_Cursor] | None":
        """The next element's children, if it has any."""
        self._round += next(self._rounds)
        self._until_cut -= 1
        return self._until(self._round) if self._run and self._run[0] < self._round else None

    def end(self) -> tuple[bytes, bytes]:
        """The element's last text and its end tag."""
        text, _, rest = next(self._last).partition(CLOSE)
        return text, b"</" + self._name + (rest or b">") if self._until_cut else b""

    def _until(self, end: int) -> "Iterator[_Cursor]":
        while self._run and self._run[0] < end:
            _, order, count = self._run
            self._run = next(self._runs, None)
            yield from repeat(self._children[order], count)


def _cursors(root: Node, need: Need) -> _Cursor:
    top = _Cursor(root, need, False)
    todo = [(top, need)]
    while todo:
        cursor, need = todo.pop()
        children = [_Cursor(node, inner, need.text) for node, inner in need.children.items()]
        cursor.adopt(children)
        todo += zip(children, need.children.values(), strict=True)
    return top


class Frame:
    def __init__(self, reader: FrameReader) -> None:
        self.size = reader.directory.number()
        self.hides_elements = bool(reader.directory.number(1))
        self.notes = reader.container()
        self.root = read_tree(reader)
        reader.directory.finish()

    def text(self, need: Need) -> Iterator[bytes]:
        """The frame's part of the document, less what is not needed. An empty piece marks its first tag."""
        marked = False
        top, out, room = _cursors(self.root, need), bytearray(), self.size
        try:
            path = [(top, top.children())]
            while path:
                children = path[-1][1]
                if child := next(children, None) if children else None:
                    tag, children = child.start_tag(), child.children()
                    text = next(child.before)
                    if not tag.endswith(b"/>"):
                        path.append((child, children))
                else:
                    text, tag = path.pop()[0].end()
                out += text
                if tag and not marked:
                    yield from (bytes(out), b"") if out else (b"",)
                    out, room, marked = bytearray(), room - len(out), True
                out += tag
                if len(out) > _PIECE or (out and not path):
                    if (room := room - len(out)) < 0:
                        raise damaged("a frame has the wrong size")
                    yield bytes(out)
                    out.clear()
        except (StopIteration, IndexError):
            raise damaged("a container ends early") from None


def unpack(file: BinaryIO) -> Iterator[bytes]:
    """The document, piece by piece. Raises ArchiveError."""
    if read_form(file) == WHOLE:
        yield from read_whole(file)
        return
    archive, crc = Archive(file), 0
    speller = Speller(archive.codec)
    for reader in archive.frames():
        frame = Frame(reader)
        speller.expect(frame.notes.read())
        for text in frame.text(everything(frame.root)):
            for raw in speller.spell(text):
                crc = zlib.crc32(raw, crc)
                yield raw
    if checksum(crc) != archive.crc:
        raise damaged("the document's checksum is wrong")
