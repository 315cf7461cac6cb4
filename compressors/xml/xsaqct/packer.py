"""One pass over a document. A frame is written whenever it is full, which bounds the memory."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import BinaryIO

from ..scan import ATTRIBUTE, End, Scanner, Source, Start, XmlError
from .archive import FrameWriter, checksum, header, put
from .spelling import Recorder
from .tree import CLOSE, CONTINUED, CUT, END, MAX_NAME, NOTES, REOPENED, Branch, write_tree
from .whole import Rival, pieces, scratch

FRAME_SIZE = 4 << 20
MAX_ATTRIBUTES = 1 << 14  # of one element
_FRAME_NODES = 1 << 14  # paths, attributes and shapes


@dataclass(slots=True)
class _Open:
    """An open element, and the run of equal children that it is in."""

    node: Branch
    rounds: int = 0
    child: Branch | None = None
    count: int = 0

    def end_run(self) -> None:
        if self.child:
            self.child.annotate(self.node.total_rounds - 1, self.count)


class _Frame:
    def __init__(self, names: list[bytes]) -> None:
        """`names` are the elements that the last frame left open."""
        self.root = Branch(b"", shapes={CONTINUED: 0}, shape_numbers=bytearray(1), before=bytearray(END))
        self.open = [_Open(self.root)]
        self.size = self.nodes = 0
        for name in names:
            self._enter(name, b"", CONTINUED).flags = REOPENED

    def _enter(self, name: bytes, before: bytes, shape: bytes) -> Branch:
        outer = self.open[-1]
        node = outer.node.children.get(name)
        if node is None:
            node = outer.node.children[name] = Branch(name, len(outer.node.children))
            self.nodes += 1
        if node is not outer.child:
            outer.end_run()
            if outer.child is None or node.order < outer.child.order:
                outer.rounds += 1
                outer.node.total_rounds += 1
            outer.child, outer.count = node, 0
        outer.count += 1
        if shape not in node.shapes:
            node.shapes[shape] = len(node.shapes)
            self.nodes += 1
        put(node.shape_numbers, node.shapes[shape])
        node.before += before + END
        self.open.append(_Open(node))
        return node

    def start(self, event: Start) -> None:
        name = event.name.encode()
        if len(name) > MAX_NAME or len(event.attributes) > MAX_ATTRIBUTES:
            limits = f"{MAX_NAME} bytes of name or {MAX_ATTRIBUTES} attributes"
            raise XmlError(event.line, f"an element is past the limit of {limits}")
        found = ATTRIBUTE.findall(event.tag) if event.attributes else []
        end = 1 + len(name) + sum(len(lead) + len(value) for lead, _, value in found)
        shape = b"".join([lead + value[:1] * 2 for lead, _, value in found]) + event.tag[end:]
        values = self._enter(name, event.before, shape).values
        for _, key, value in found:
            if key not in values:
                values[key] = bytearray()
                self.nodes += 1
            values[key] += value[1:-1] + END
        self.size += len(event.before) + len(event.tag)

    def end(self, event: End, cut: bool = False) -> None:
        done = self.open.pop()
        done.end_run()
        node = done.node
        put(node.rounds, done.rounds)
        if cut:
            node.flags |= CUT
            node.last += event.before + END
        elif len(event.tag) > len(node.name) + 3:
            node.last += event.before + CLOSE + event.tag[len(node.name) + 2 :] + END
        elif event.tag:
            node.last += event.before + END
        self.size += len(event.before) + len(event.tag)

    def dump(self, text: bytes, hides_elements: bool, notes: bytearray) -> Iterator[bytes]:
        """Cuts the open elements after `text`."""
        while self.open:
            self.end(End(text, b""), cut=True)
            text = b""
        writer = FrameWriter()
        put(writer.directory, self.size)
        put(writer.directory, hides_elements)
        writer.add(notes.copy(), NOTES, b"")
        notes.clear()
        write_tree(self.root, writer)
        yield from writer.dump()


def pack(file: BinaryIO, frame_size: int = FRAME_SIZE) -> Iterator[bytes]:
    """The packed document, piece by piece: in frames, unless gzip would do better. Raises XmlError."""
    with scratch() as frames, scratch() as deflated:
        rival = Rival(deflated)
        for piece in pack_frames(file, frame_size, rival.add):
            frames.write(piece)
        # gzip ends its blocks in other places than zlib, and may gain a little by it.
        yield from pieces(frames) if frames.tell() <= rival.finish() * 0.98 else rival.dump()


def pack_frames(file: BinaryIO, frame_size: int, copy: Callable[[bytes], object] = len) -> Iterator[bytes]:
    """`copy` gets the document as it is read."""
    source, scanner, frame, crc = Source(file), Scanner(), _Frame([]), 0
    recorder = Recorder(source.codec)

    def flush(text: bytes) -> Iterator[bytes]:
        nonlocal frame
        full, frame = frame, _Frame([element.node.name for element in frame.open[1:]])
        yield from full.dump(text, scanner.parser.hides_elements, recorder.notes)

    def add(events: list[Start | End]) -> Iterator[bytes]:
        for event in events:
            if isinstance(event, End):
                frame.end(event)
                continue
            if frame.size >= frame_size or frame.nodes >= _FRAME_NODES:
                yield from flush(b"")
            frame.start(event)

    yield header(source.codec)
    for raw, text in source:
        crc = zlib.crc32(raw, crc)
        copy(raw)
        recorder.add(raw, text)
        yield from add(scanner.feed(text))
        if frame.size + scanner.waiting + len(recorder.notes) >= frame_size:
            yield from flush(scanner.take_text())
    yield from add(scanner.feed(b"", True))
    yield from flush(scanner.take_text())
    yield b"\0" + checksum(crc)
