"""Finds a document's encoding (XML 1.0, appendix F) and turns its bytes into UTF-8."""

import codecs
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import BinaryIO

from .parser import XmlError

_CHUNK = 1 << 14  # so that deflate's window spans a chunk
_WIDE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_EBCDIC = "<?xm".encode("cp037")
_DECLARED = re.compile(r"""<\?xml\s[^>]*?encoding\s*=\s*["']([A-Za-z][\w.-]*)["']""", re.ASCII)
# Python's codecs that are no character sets, add a byte-order mark, or may hold back any amount of input.
_UNFIT = {
    "idna",
    "punycode",
    "raw-unicode-escape",
    "unicode-escape",
    "undefined",
    "charmap",
    "utf-8-sig",
    "utf-7",
}
_ALIASES = {"windows-31j": "cp932", "windows-874": "cp874", "x-sjis": "shift_jis", "iso-8859-8-i": "hebrew"}


def text_codec(name: str) -> str | None:
    """Python's name for this character set, or None if there is none."""
    with suppress(LookupError, ValueError):
        codec = codecs.lookup(_ALIASES.get(name.lower(), name.lower().removeprefix("x-"))).name
        if codec not in _UNFIT and "<".encode(codec):
            return codec
    return None


def _detect(head: bytes) -> str:
    for codec in _WIDE:
        if head.startswith(tuple(first.encode(codec) for first in "\ufeff< \t\r\n")):
            return codec
    match = _DECLARED.match(head.decode("cp037" if head.startswith(_EBCDIC) else "latin-1"))
    if not match:
        return "utf-8"
    declared = text_codec(match[1])
    if declared is None:
        raise XmlError(1, f"unsupported encoding {match[1]}; convert the file to UTF-8")
    if head[:5].decode(declared, "replace") != "<?xml":
        raise XmlError(1, f"the file is not in {match[1]}, as it says; correct its XML declaration")
    return declared


class Source:
    """A document, read once. A byte-order mark stays in the text, as U+FEFF."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._head = file.read(_CHUNK)
        self.codec = _detect(self._head)

    def __iter__(self) -> Iterator[tuple[bytes, bytes]]:
        """Each chunk as the file has it and as UTF-8. The last one may be empty."""
        decoder = codecs.getincrementaldecoder(self.codec)()
        data, held, line = self._head, b"", 1
        while True:
            try:
                text = decoder.decode(data, final=not data).encode()
            except UnicodeError as error:
                good = (held + data)[: getattr(error, "start", 0)]
                line += good.decode(self.codec, "replace").count("\n")
                cause = f"bytes that are not {self.codec}; name the true encoding in the XML declaration"
                raise XmlError(line, cause) from None
            raw, held = held + data, decoder.getstate()[0]
            yield raw[: len(raw) - len(held)], text
            if not data:
                return
            line += text.count(b"\n")
            data = self._file.read(_CHUNK)
