"""Reads untrusted XML for SRML and XSAQCT: any encoding, stated limits, and no external entity."""

from .encoding import Source, text_codec
from .names import restore
from .parser import MAX_DEPTH, MAX_MARKUP, Parser, XmlError
from .scanner import ATTRIBUTE, End, Scanner, Start, escape

__all__ = [
    "ATTRIBUTE",
    "MAX_DEPTH",
    "MAX_MARKUP",
    "End",
    "Parser",
    "Scanner",
    "Source",
    "Start",
    "XmlError",
    "escape",
    "restore",
    "text_codec",
]
