"""Lets expat read the names of XML 1.0's fifth edition, though it knows only the fourth's.

Each character that expat would misjudge in a name reaches it in a disguise of characters that it knows,
wherever it stands. Names, text and offsets are changed back on their way out.
"""

import codecs
import os
import re
from functools import lru_cache
from xml.parsers import expat

# Productions 4 and 4a, past ASCII.
_STARTS = [
    (0xC0, 0xD6), (0xD8, 0xF6), (0xF8, 0x2FF), (0x370, 0x37D), (0x37F, 0x1FFF), (0x200C, 0x200D),
    (0x2070, 0x218F), (0x2C00, 0x2FEF), (0x3001, 0xD7FF), (0xF900, 0xFDCF), (0xFDF0, 0xFFFD),
    (0x10000, 0xEFFFF),
]  # fmt: skip
_GOES_ON = [(0xB7, 0xB7), (0x300, 0x36F), (0x203F, 0x2040)]

# Random ideographs, which no document can spell, not even through references.
_MARK = "".join(chr(0x4E00 + int.from_bytes(os.urandom(2), "little") % 0x5000) for _ in range(4))
_MARK_BYTES = _MARK.encode()
_DISGUISED = re.compile(f"[_0]{_MARK}([0-9a-f]+)_")
_GROWTH = len(_MARK_BYTES) + 3  # in bytes, since a character gets one digit more than it has bytes
MAX_SWELLING = 1 + -(-_GROWTH // 2)


@lru_cache(1 << 16)
def _disguise(character: str) -> str | None:
    code = ord(character)
    starts = any(low <= code <= high for low, high in _STARTS)
    if not (starts or any(low <= code <= high for low, high in _GOES_ON)):
        return None
    try:
        expat.ParserCreate().Parse(f"<{'' if starts else 'a'}{character}/>", True)
    except expat.ExpatError:
        return f"{'_' if starts else '0'}{_MARK}{code:0{len(character.encode()) + 1}x}_"
    return None


def restore(text: str) -> str:
    return _DISGUISED.sub(lambda found: chr(int(found[1], 16)), text) if _MARK in text else text


class Disguiser:
    """Stands between one document and expat."""

    def __init__(self) -> None:
        self.used = False
        self._decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
        self._given = bytearray()  # what expat has been given, from `_base` on
        self._base = 0
        self._cursor = self._before_cursor = 0  # an offset of expat's, and the disguises before it
        self._widened = 0  # columns that disguises add to the line of `_base`, up to there

    def disguise(self, data: bytes, final: bool) -> bytes:
        text = self._decoder.decode(data, final)
        if not text.isascii():
            bom = "\ufeff" * (text.startswith("\ufeff") and not (self._base or self._given))
            text = text[len(bom) :]
            if table := {ord(c): disguise for c in set(text) if (disguise := _disguise(c))}:
                text, self.used = text.translate(table), True
            text = bom + text
        data = text.encode(errors="surrogateescape")
        self._given += data
        return data

    def offset(self, at: int) -> int:
        """The document's offset for one of expat's. These must not fall."""
        if self.used and at > self._cursor:
            self._before_cursor += self._given.count(_MARK_BYTES, self._cursor - self._base, at - self._base)
            self._cursor = at
        return at - _GROWTH * self._before_cursor

    def forget(self, at: int) -> int:
        """Expat is done with all before `at`. Returns the columns that disguises have added to that line."""
        if at > self._base:
            self.offset(at)
            if self.used:
                _, newline, line = self._given[: at - self._base].replace(b"\r", b"\n").rpartition(b"\n")
                text = line.decode(errors="replace")
                self._widened = (0 if newline else self._widened) + len(text) - len(restore(text))
            del self._given[: at - self._base]
            self._base, self._cursor = at, max(at, self._cursor)
        return self._widened
