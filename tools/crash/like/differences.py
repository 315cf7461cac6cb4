"""Tells how the files of a crash state differ from those that the program had."""

import difflib
import os
import stat
from collections.abc import Iterator
from itertools import islice

from fsd.files.records import BLOCK

from .tree import File, Tree

_LINES = 16
_TEXT_LINES, _TEXT_WIDTH = 6, 100
_LONGEST_TEXT = 2 * BLOCK


def differences(found: Tree, meant: Tree) -> list[str]:
    lines = list(islice(_compare(found, meant), _LINES + 1))
    return lines[:_LINES] + ["..."] * (len(lines) > _LINES)


def _compare(found: Tree, meant: Tree) -> Iterator[str]:
    ours, theirs = dict(found.walk()), dict(meant.walk())
    places = {file: path for path, file in theirs.items()}
    for path in sorted(ours.keys() | theirs.keys()):
        name, parent = os.fsdecode(path) or ".", os.path.dirname(path)
        if parent not in ours or parent not in theirs:
            continue
        if path not in ours:
            yield f"{name}: is missing"
        elif path not in theirs:
            twin = places.get(ours[path])
            is_twin = twin is not None and ours.get(twin) == ours[path]
            yield f"{name}: is still there" + f", as a second name of {os.fsdecode(twin or b'')}" * is_twin
        else:
            is_other = ours[path] != theirs[path]
            yield from [f"{name}: is another file, which had this name at another time"] * is_other
            yield from _compare_files(name, found[ours[path]], meant[theirs[path]], is_other)


def _compare_files(name: str, found: File, meant: File, is_other: bool) -> Iterator[str]:
    if found.size != meant.size:
        yield f"{name}: has {found.size:,} bytes, not {meant.size:,}"
    ours, theirs = found.visible_blocks(), meant.visible_blocks()
    if not is_other:
        yield from (f"{name}: {line}" for line in _compare_blocks(ours, theirs, min(found.size, meant.size)))
    if (text := _text(found)) is not None and (wanted := _text(meant)) is not None:
        lines = [line for line in difflib.unified_diff(wanted, text, n=0) if line[0] in "+-"][2:]
        yield from (f"  {line[:_TEXT_WIDTH]}" for line in lines[:_TEXT_LINES])
        yield from ["  ..."] * (len(lines) > _TEXT_LINES)
    for key in sorted(meant.attributes.keys() | found.attributes.keys()):
        have, want = found.attributes.get(key), meant.attributes.get(key)
        if have != want and key == "mode":
            yield f"{name}: has mode {stat.filemode(have or 0)}, not {stat.filemode(want or 0)}"
        elif have != want and key in ("uid", "gid"):
            yield f"{name}: has {key} {have}, not {want}"
        elif have != want and not is_other:
            yield f"{name}: has another {key}"
    for xattr in sorted(found.xattrs.keys() | meant.xattrs.keys()):
        if found.xattrs.get(xattr) != meant.xattrs.get(xattr):
            yield f"{name}: xattr {os.fsdecode(xattr)} {'differs' if xattr in found.xattrs else 'is missing'}"


def _compare_blocks(ours: dict[int, bytes], theirs: dict[int, bytes], size: int) -> Iterator[str]:
    spans: list[tuple[int, int, bool]] = []
    for position in sorted(ours.keys() | theirs.keys()):
        start = position * BLOCK
        length = max(0, min(BLOCK, size - start))
        have, want = (blocks.get(position, b"").ljust(length, b"\0") for blocks in (ours, theirs))
        if wrong := [at for at in range(length) if have[at] != want[at]] if have != want else []:
            first, last, zeros = start + wrong[0], start + wrong[-1], not any(have[wrong[0] : wrong[-1] + 1])
            if spans and spans[-1][1:] == (first - 1, zeros):
                first = spans.pop()[0]
            spans.append((first, last, zeros))
    for first, last, zeros in spans:
        yield f"bytes {first:,} to {last:,} {'are zeros' if zeros else 'differ'}"


def _text(file: File) -> list[str] | None:
    if file.inherited or file.size > _LONGEST_TEXT:
        return None
    blocks = (file.blocks.get(at, b"").ljust(BLOCK, b"\0") for at in range(_LONGEST_TEXT // BLOCK))
    try:
        text = b"".join(blocks)[: file.size].decode()
    except UnicodeDecodeError:
        return None
    return None if "\0" in text else text.splitlines()
