"""Prepares a query's part of a document, so that expat treats its entities as the manual says.

Expat drops a reference that it cannot expand from an attribute's value, and tells nobody. So the "&" of
each such reference becomes `KEPT`, and it passes as text. Expat also limits expansion by the bytes that it
has read, so those that the query skipped are made up for with comments that start with `FILLER`.
"""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

from ..scan import Parser

KEPT, FILLER = (f"x{os.urandom(8).hex()}" for _ in range(2))

_COMMENT = f"<!--{FILLER:{1 << 15}}-->".encode()
_NAME = rb"""&[^\s&;#<>"']{0,1024}"""
_REFERENCE, _UNFINISHED = re.compile(rb"(%s);" % _NAME), re.compile(_NAME)
_PREDEFINED = {b"&", b"&amp", b"&lt", b"&gt", b"&quot", b"&apos"}


class _RootFound(Exception):
    pass


def _stop(*arguments: object) -> None:
    raise _RootFound


def prepared(pieces: Iterator[bytes | int]) -> Iterator[bytes]:
    """A number among the pieces stands before a tag, for that many bytes that were skipped."""
    prolog, parser = [], Parser(_stop, _stop, lenient=True)
    with suppress(_RootFound):
        for piece in pieces:
            prolog.append(piece)
            if isinstance(piece, bytes):
                parser.feed(piece)
        parser.feed(b"", True)
    known = _PREDEFINED | {name.encode() for name in parser.entities}

    def keep(found: re.Match[bytes]) -> bytes:
        return found[0] if found[1] in known else KEPT.encode() + found[0][1:]

    held = b""
    for piece in chain(prolog, pieces):
        if isinstance(piece, int):
            yield held
            yield from [_COMMENT] * (-(-piece // len(_COMMENT)) if parser.entities else 0)
            held = b""
        elif not parser.has_doctype:
            yield piece
        else:
            text = held + piece
            cut = text.rfind(b"&")
            text, held = (
                (text[:cut], text[cut:]) if cut >= 0 and _UNFINISHED.fullmatch(text, cut) else (text, b"")
            )
            yield _REFERENCE.sub(keep, text)
    yield held
