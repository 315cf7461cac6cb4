"""Sizes as users type and read them, and names that stay inert on a terminal."""

import os
import re

_SIZE = re.compile(r"(?:0x([0-9a-f]+)|(\d+(?:\.\d+)?)\s*(?:([kmgt])(?:i?b)?|b)?)", re.IGNORECASE | re.ASCII)


def parse_size(text: str | int) -> int:
    """128M, 128MiB, 128m, 131072 or 0x20000. Units are powers of two."""
    if isinstance(text, int):
        return text
    if match := _SIZE.fullmatch(text.strip()):
        hexadecimal, number, unit = match.groups()
        if hexadecimal:
            return int(hexadecimal, 16)
        whole, _, fraction = number.partition(".")
        scaled = int(whole + fraction) << 10 * " kmgt".index((unit or " ").lower())
        size, rest = divmod(scaled, 10 ** len(fraction))
        if not rest:
            return int(size)
    raise ValueError(f"{text!r} is not a size; write it like 128M, 128MiB, 131072 or 0x20000")


def format_size(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if abs(size) < 1024 or unit == "TiB":
            break
        size /= 1024
    return f"{size:.0f} {unit}" if size == int(size) else f"{size:.1f} {unit}"


def inert(text: str | bytes) -> str:
    """With control characters and invalid UTF-8 as escapes."""
    return printable(os.fsencode(text).decode(errors="backslashreplace"))


def printable(text: str) -> str:
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)
