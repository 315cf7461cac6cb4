"""Expat with limits on depth, markup and entities. It gets no handler that could load anything."""

import re
from collections.abc import Callable
from xml.parsers import expat

from .names import MAX_SWELLING, Disguiser, restore

MAX_DEPTH = 1024
MAX_MARKUP = 8 << 20  # one tag, comment or processing instruction, or the whole DOCTYPE
MAX_ENTITY = 1 << 20  # one entity, fully expanded
MAX_ENTITY_DEPTH = 32
# Expat recurses into entities, and may do so before the DOCTYPE ends and their depth is known.
MAX_NESTING_ENTITIES = 1024
FREE_EXPANSION = 4 << 20
MAX_GROWTH = 10
_MAX_HELD = 1 << 18
_MAX_DISGUISED = (1 << 20) // MAX_SWELLING - 4  # pyexpat cuts after 1 MiB, and could cut a disguise

_REFERENCE = re.compile(r"[&%][^\s&%;#<]+(?=;)")


class XmlError(ValueError):
    """A document is malformed or past a limit."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


def _ignore(*arguments: object) -> None:
    pass


class Parser:
    """Takes UTF-8, whatever the declaration says, and calls `start`, `end` and `text`."""

    def __init__(
        self,
        start: Callable[[str, dict[str, str]], None],
        end: Callable[[str], None],
        text: Callable[[str], None] | None = None,
        *,
        defaults: bool = False,
        lenient: bool = False,
    ) -> None:
        """With `defaults`, elements also get the attribute values that the DOCTYPE supplies.

        `lenient` is for a document that has passed before, in other pieces: entities may grow a little more.
        """
        self._free = FREE_EXPANSION * (1 + lenient)
        self._names = Disguiser()
        self._start, self._end, self._text = start, end, text or _ignore
        self._depth = self._fed = self._delivered = self._nesting = 0
        self._doctype: int | None = None
        self.has_doctype = False
        self.entities: dict[str, str] = {}
        """The internal ones, by their references without the semicolon."""
        self._held = b""
        self.done = 0
        """How many bytes are parsed. The rest is an unfinished token."""
        self.hides_elements = False
        """Whether an entity holds markup."""
        self.expat = expat.ParserCreate("utf-8", intern=None)
        self.expat.specified_attributes = not defaults
        self.expat.SetParamEntityParsing(expat.XML_PARAM_ENTITY_PARSING_ALWAYS)  # internal ones only
        self.expat.StartElementHandler = self._open
        self.expat.EndElementHandler = self._close
        self.expat.CharacterDataHandler = self._characters if text else None
        self.expat.EntityDeclHandler = self._declare
        self.expat.StartDoctypeDeclHandler = self._open_doctype
        self.expat.EndDoctypeDeclHandler = self._close_doctype

    @property
    def offset(self) -> int:
        """Of the current event, in the document."""
        return self._names.offset(self.expat.CurrentByteIndex)

    def error(self, cause: str) -> XmlError:
        return XmlError(self.expat.CurrentLineNumber, cause)

    def feed(self, data: bytes, final: bool = False) -> None:
        # Expat scans an unfinished token again on every call, so a long one gets larger pieces.
        self._held += data
        if not final and self._fed - self.done > _MAX_HELD // 4 and len(self._held) < _MAX_HELD:
            return
        data, self._held = self._held, b""
        self._fed += len(data)
        try:
            step = len(data) + 1 if data.isascii() else _MAX_DISGUISED
            for at in range(0, len(data) + 1, step):
                last = final and at + step > len(data)
                self.expat.Parse(self._names.disguise(data[at : at + step], last), last)
        except expat.ExpatError as error:
            cause = expat.ErrorString(error.code)
            if "amplification" in cause:
                raise self._too_much() from None
            if cause == expat.errors.XML_ERROR_NO_ELEMENTS and self._depth:
                cause = "the file ends inside an element"
            column = error.offset + 1 - self._names.forget(self.expat.ErrorByteIndex)
            raise XmlError(error.lineno, f"malformed XML at column {column}: {cause}") from None
        self.done = self._fed if final else max(self.done, self.offset)
        self._names.forget(self.expat.CurrentByteIndex)
        if self._fed - (self.done if self._doctype is None else self._doctype) > MAX_MARKUP:
            raise self.error(f"a tag, comment or DOCTYPE is longer than the limit of {MAX_MARKUP >> 20} MiB")

    def _open(self, name: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise self.error(f"elements nest deeper than the limit of {MAX_DEPTH}")
        if self._names.used:
            name, attributes = (
                restore(name),
                {restore(key): restore(value) for key, value in attributes.items()},
            )
        if self.entities:
            self._charge(len(name) + 3 + sum(map(len, attributes.values())))
        self._start(name, attributes)

    def _close(self, name: str) -> None:
        self._depth -= 1
        self._end(restore(name))

    def _characters(self, text: str) -> None:
        text = restore(text)
        if self.entities:
            self._charge(len(text))
        self._text(text)

    def _charge(self, size: int) -> None:
        self._delivered += size
        if self._delivered > self._free + MAX_GROWTH * self._fed:
            raise self._too_much()

    def _too_much(self) -> XmlError:
        limit = f"{FREE_EXPANSION >> 20} MiB plus {MAX_GROWTH} times the document"
        return self.error(f"entity expansion is past the limit of {limit}")

    def _declare(self, name: str, parameter: bool, value: str | None, *source: str | None) -> None:
        if value is None:
            return
        name, value = restore(name), restore(value)
        self.entities.setdefault(("%" if parameter else "&") + name, value)
        self.hides_elements |= "<" in value and not parameter
        self._nesting += bool(_REFERENCE.search(value))
        if self._nesting > MAX_NESTING_ENTITIES:
            raise self.error(f"more entities refer to others than the limit of {MAX_NESTING_ENTITIES}")
        self.expat.CharacterDataHandler = self._characters

    def _open_doctype(self, *declaration: object) -> None:
        self._doctype, self.has_doctype = self.offset, True

    def _close_doctype(self) -> None:
        self._doctype = None
        known: dict[str, tuple[int, int]] = {}

        def measure(name: str, level: int) -> tuple[int, int]:
            """The entity's expanded size, and how many entities deep it goes."""
            if name not in known and level <= MAX_ENTITY_DEPTH:
                value = self.entities[name]
                inner = [measure(n, level + 1) for n in _REFERENCE.findall(value) if n in self.entities]
                depth = 1 + max((depth for _, depth in inner), default=0)
                known[name] = len(value) + sum(size for size, _ in inner), depth
            if name not in known or known[name][1] > MAX_ENTITY_DEPTH:
                raise self.error(f"entity {name}; is circular or nests past the limit of {MAX_ENTITY_DEPTH}")
            if known[name][0] > MAX_ENTITY:
                raise self.error(f"entity {name}; expands past the limit of {MAX_ENTITY >> 20} MiB")
            return known[name]

        for name in self.entities:
            measure(name, 1)
