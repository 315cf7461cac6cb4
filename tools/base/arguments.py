"""Checks for the arguments of the public API, so that a slip is an error before anything is changed.

Each takes the argument's name and its value, and returns the value to use.
"""

import io
import operator
import os
from collections.abc import Iterable
from typing import Any, BinaryIO, TypeVar

from .text import parse_size

StrPath = str | os.PathLike[str]
_T = TypeVar("_T")


def wrong_type(name: str, value: object, expected: str) -> TypeError:
    return TypeError(f"{name} must be {expected}, not {type(value).__name__}")


def path(name: str, value: object) -> StrPath:
    """Never a number, which `open` would take for a descriptor, and close."""
    if not isinstance(value, str | bytes | os.PathLike):
        raise wrong_type(name, value, "a path")
    if "\0" in (decoded := os.fsdecode(value)):
        raise ValueError(f"{name} has a NUL byte, so it is no path")
    # Path("-") is a file, where "-" is a standard stream.
    return value if isinstance(value, os.PathLike) and isinstance(os.fspath(value), str) else decoded


def optional_path(name: str, value: object) -> StrPath | None:
    return None if value is None else path(name, value)


def path_or_stream(name: str, value: Any, method: str) -> StrPath | BinaryIO:
    """`method` is "read" or "write"."""
    if isinstance(value, str | bytes | os.PathLike):
        return path(name, value)
    # tempfile's wrappers hide their class, but not that they have an encoding.
    if not hasattr(value, method) or isinstance(value, io.TextIOBase) or getattr(value, "encoding", None):
        raise wrong_type(name, value, "a path or a binary stream")
    stream: BinaryIO = value
    return stream


def text(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise wrong_type(name, value, "a string")
    return value


def strings(name: str, value: object) -> list[str]:
    """One string counts as a list of one, and not as its characters. An iterator is read once."""
    items = [value] if isinstance(value, str | bytes | os.PathLike) else value
    if not isinstance(items, Iterable):
        raise wrong_type(name, value, "a list of strings")
    return [
        os.fsdecode(item) if isinstance(item, bytes | os.PathLike) else text(f"each of {name}", item)
        for item in items
    ]


def integer(name: str, value: Any, low: int | None = None, high: int | None = None) -> int:
    """numpy's integers too, and a whole float, as `/` gives. True is no count."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if value is True or not hasattr(value, "__index__"):
        raise wrong_type(name, value, "an integer")
    number = int(operator.index(value))
    if low is not None and number < low:
        raise ValueError(f"{name} must be {low} or more, not {number}")
    if high is not None and number > high:
        raise ValueError(f"{name} must be {high} or less, not {number}")
    return number


def size(name: str, value: object) -> int:
    """A number of bytes, or a text like "16M"."""
    return parse_size(value) if isinstance(value, str) else integer(name, value)


def flag(name: str, value: object) -> bool:
    """A string, as from the environment, only if Python takes it for what it says: "no" and "0" are true."""
    if isinstance(value, str | bytes) and os.fsdecode(value).lower() not in (
        "",
        "1",
        "true",
        "yes",
        "y",
        "on",
    ):
        raise wrong_type(name, value, "True or False")
    return bool(value)


def function(name: str, value: _T) -> _T:
    if not callable(value):
        raise wrong_type(name, value, "a function")
    return value
