"""Path queries on a packed document.

The path is first matched against each frame's tree, which tells the containers that could matter. Only
they are decoded, into a smaller document with the same answers, and that is parsed as it is made.
"""

import io
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import BinaryIO

from ..scan import Parser, Source, XmlError, escape, restore
from .archive import WHOLE, Archive, ArchiveError, read_form
from .entities import FILLER, KEPT, prepared
from .path import Path, Step, parse_path
from .tree import Node
from .unpacker import Frame, Need, everything
from .whole import PieceReader, read_whole

_PIECE = 1 << 14


def _named(step: Step, name: str) -> bool:
    return step.name in ("*", name)


def _spelled(text: str) -> str:
    return text.replace(KEPT, "&")


def _lasting(path: Path, states: frozenset[int]) -> set[int]:
    """A state is how many steps are matched. These also hold for an element's children."""
    return {n for n in states if (path.steps[n].anywhere if n < len(path.steps) else path.below)}


def _needs(path: Path, root: Node, counting: bool) -> Need:
    top = Need(text=True)  # The prolog declares the entities.
    todo = [(root, top, frozenset({0}))]
    links: list[tuple[Need, Node, bool]] = []
    for node, need, states in todo:
        for child in node.children:
            name = child.name.decode(errors="replace")
            taken = [n for n in states if n < len(path.steps) and _named(path.steps[n], name)]
            reached = frozenset(_lasting(path, states) | {n + 1 for n in taken})
            tests = [test for n in taken for test in path.steps[n].tests]
            keys = {test.attribute.encode() for test in tests}
            found = len(path.steps) in reached
            if found and not (path.attribute or path.text or counting):
                need.children[child] = everything(child)
                continue
            if found and path.attribute:
                selected = child.values.keys() if path.attribute == "*" else {path.attribute.encode()}
                keys |= selected
            need.children[child] = inner = Need(found and path.text, keys & child.values.keys())
            links.append(
                (need, child, found or need.text or bool(child.flags) or any(test.position for test in tests))
            )
            todo.append((child, inner, reached))
    for need, child, wanted in reversed(links):
        if not wanted and not need.children[child].children:
            del need.children[child]
    return top


@dataclass
class _Level:
    states: frozenset[int]
    seen: Counter[tuple[int, int]] = field(default_factory=Counter)
    """For each test of a position, how many children came up to it."""
    result: int | None = None


class _Matcher:
    def __init__(self, path: Path, counting: bool) -> None:
        self.parser = Parser(self._start, self._end, self._text, defaults=True, lenient=True)
        self.parser.expat.CommentHandler = self._comment
        self.parser.expat.ProcessingInstructionHandler = lambda name, text: self._other(
            restore(f"<?{name} {text}?>")
        )
        self.parser.expat.SkippedEntityHandler = lambda name, _: self._text(f"{KEPT}{restore(name)};")
        self.parser.expat.StartCdataSectionHandler = self._start_cdata
        self.parser.expat.EndCdataSectionHandler = self._end_cdata
        self._path, self._counting = path, counting
        self._levels = [_Level(frozenset({0}))]
        self._run: list[str] = []
        self._markup: list[str] = []
        self._spans: list[list[int]] = []  # of `_markup`: results inside a result wait for it
        self._bare = False
        self._cdata = 0  # where the latest section starts in `_markup`
        self.results: list[str] = []

    def _passes(self, number: int, name: str, attributes: dict[str, str]) -> bool:
        step, seen = self._path.steps[number], self._levels[-1].seen
        if not _named(step, name):
            return False
        for index, test in enumerate(step.tests):
            if test.position:
                seen[number, index] += 1
                if seen[number, index] != test.position:
                    return False
            elif (value := attributes.get(test.attribute)) is None or test.value not in (
                None,
                _spelled(value),
            ):
                return False
        return True

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        path, states = self._path, self._levels[-1].states
        taken = {n + 1 for n in states if n < len(path.steps) and self._passes(n, name, attributes)}
        self._other("")
        level = _Level(frozenset(_lasting(path, states) | taken))
        self._levels.append(level)
        if len(path.steps) in level.states and not path.text:
            if path.attribute == "*":
                self.results += [v for key, v in attributes.items() if key.partition(":")[0] != "xmlns"]
            elif path.attribute:
                self.results += [attributes[path.attribute]] if path.attribute in attributes else []
            elif self._counting:
                self.results.append("")
            else:
                level.result = len(self._spans)
                self._spans.append([len(self._markup)])
        if self._spans:
            self._markup += f"<{name}" + "".join(f' {k}="{escape(v)}"' for k, v in attributes.items()), ">"
            self._bare = True

    def _end(self, name: str) -> None:
        if self._bare:
            self._markup.pop()
        self._other("/>" if self._bare else f"</{name}>")
        result = self._levels.pop().result
        if result is not None:
            self._spans[result].append(len(self._markup))
        if result == 0:
            self.results += ["".join(self._markup[start:end]) for start, end in self._spans]
            self._spans, self._markup = [], []

    def _start_cdata(self) -> None:
        self._cdata = len(self._markup)

    def _end_cdata(self) -> None:
        """What looked like a reference in it was none."""
        if section := self._markup[self._cdata :]:
            self._markup[self._cdata :] = ["".join(section).replace(KEPT, "&amp;")]

    def _comment(self, text: str) -> None:
        if not text.startswith(FILLER):
            self._other(f"<!--{restore(text)}-->")

    def _text(self, text: str) -> None:
        if self._spans:
            self._markup.append(escape(text, quoted=False))
            self._bare = False
        elif self._path.text and len(self._path.steps) in self._levels[-1].states:
            self._run.append(text)

    def _other(self, markup: str) -> None:
        """Any markup ends a text node."""
        self._bare = False
        if self._run:
            self.results.append("".join(self._run))
            self._run = []
        if self._spans:
            self._markup.append(markup)


class Query:
    """Raises PathError. After a run, `decoded` of the containers' `size` bytes were decoded."""

    def __init__(self, path: str, *, counting: bool = False) -> None:
        """With `counting`, an element's content is not decoded, and it is given as an empty string."""
        self._path, self._counting = parse_path(path), counting
        self.size = self.decoded = 0

    def run(self, file: BinaryIO) -> Iterator[str]:
        """The matches in document order: values, text nodes, or elements as XML."""
        matcher = _Matcher(self._path, self._counting)
        out = bytearray()
        try:
            for text in prepared(
                self._all(file) if read_form(file) == WHOLE else self._project(Archive(file))
            ):
                out += text
                if len(out) > _PIECE:
                    matcher.parser.feed(bytes(out))
                    out.clear()
                    yield from map(_spelled, matcher.results)
                    matcher.results.clear()
            matcher.parser.feed(bytes(out), True)
        except XmlError as error:
            raise ArchiveError(f"cannot read the packed document: {error}") from None
        yield from map(_spelled, matcher.results)

    def _all(self, file: BinaryIO) -> Iterator[bytes]:
        for raw, text in Source(io.BufferedReader(PieceReader(read_whole(file)))):
            self.size = self.decoded = self.size + len(raw)
            yield text

    def _project(self, archive: Archive) -> Iterator[bytes | int]:
        skipped = 0
        for reader in archive.frames():
            frame = Frame(reader)
            # Elements inside entities are not in the tree, so nothing can be ruled out.
            whole = frame.hides_elements
            need = everything(frame.root) if whole else _needs(self._path, frame.root, self._counting)
            skipped += 0 if whole else frame.size
            for text in frame.text(need):
                yield text or skipped
                skipped = skipped if text else 0
            self.size += sum(stream.size for stream in reader.streams)
            self.decoded += sum(len(stream.content or b"") for stream in reader.streams)
