"""A document as a tree of elements over its own text, so that edits touch nothing but start tags."""

import re
from collections.abc import Collection, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from typing import BinaryIO

from ..scan import ATTRIBUTE, Scanner, Source, Start, XmlError, escape

_ENTITY = re.compile(rb"&(?!#|(?:amp|lt|gt|quot|apos);)")


def is_declaration(name: str) -> bool:
    return name == "xmlns" or name.startswith("xmlns:")


@dataclass(eq=False, slots=True)
class Element:
    name: str
    attributes: dict[str, str]
    tag: bytes
    line: int
    parent: "Element | None"
    index: int = 0
    """How many siblings come before it."""
    children: "list[Element]" = field(default_factory=list)
    named: "dict[str, list[Element]]" = field(default_factory=dict)
    """The children by name."""

    def removable(self) -> dict[str, int]:
        """The attributes that may be left out, and the bytes that each takes.

        An entity's value may be declared in a file that is never loaded, so its references stay.
        """
        return {
            name: len(match[0])
            for match in ATTRIBUTE.finditer(self.tag)
            if not is_declaration(name := match[2].decode()) and not _ENTITY.search(match[3])
        }

    def edited(self, remove: Collection[str], add: Mapping[str, str], rename: Mapping[str, str]) -> bytes:
        """The start tag with these changes."""

        def edit(match: re.Match[bytes]) -> bytes:
            name = match[2].decode()
            if name in remove:
                return b""
            return match[0].replace(match[2], rename.get(name, name).encode(), 1)

        tag = ATTRIBUTE.sub(edit, self.tag)
        end = len(tag[:-1].removesuffix(b"/").rstrip())
        added = "".join(f' {name}="{escape(value)}"' for name, value in add.items())
        return tag[:end] + added.encode() + tag[end:]


class Document:
    def __init__(self, file: BinaryIO, *, partial: bool = False) -> None:
        """Raises XmlError. With `partial`, which is for learning only, it just stops there."""
        self._pieces: list[bytes | Element] = []
        self.elements: list[Element] = []
        """In document order, so the root is first."""
        self._open: Element | None = None
        with suppress(XmlError) if partial else nullcontext():
            source, scanner = Source(file), Scanner()
            self._codec = source.codec
            for _, text in source:
                self._scan(scanner, text, False)
            self._scan(scanner, b"", True)
            self._pieces.append(scanner.take_text())

    def _scan(self, scanner: Scanner, text: bytes, final: bool) -> None:
        for event in scanner.feed(text, final):
            parent = self._open
            if isinstance(event, Start):
                self._open = element = Element(event.name, event.attributes, event.tag, event.line, parent)
                if parent:
                    element.index = len(parent.children)
                    parent.children.append(element)
                    parent.named.setdefault(element.name, []).append(element)
                self.elements.append(element)
                self._pieces += event.before, element
            elif parent:
                self._pieces.append(event.before + event.tag)
                self._open = parent.parent

    def dump(self, tags: Mapping[Element, bytes]) -> bytes:
        """The document in its own encoding, with these start tags replaced."""
        text = b"".join(p if isinstance(p, bytes) else tags.get(p, p.tag) for p in self._pieces)
        if self._codec == "utf-8":
            return text
        # Shift JIS, for one, takes a yen sign but gives back a backslash.
        codec, decoded = self._codec, text.decode()
        lost = {
            ord(c): f"&#{ord(c)};"
            for c in set(decoded)
            if c.encode(codec, "replace").decode(codec, "replace") != c
        }
        return decoded.translate(lost).encode(codec)
