"""Sorts the blocks of programs by the layout that suits them."""

import zlib
from collections import defaultdict

from ..coder import Block, Training
from .elf import Program, read_program
from .settings import Layout, Settings

_PRINTABLE = bytes(range(32, 127)) + b"\t\n"
_ALWAYS = bytes(range(0xE0, 0xF0))  # The top byte of most A32 instructions: the condition "always".


def _count(data: bytes, wanted: bytes) -> int:
    return len(data) - len(data.translate(None, wanted))


def _is_text(data: bytes) -> bool:
    filled = len(data) - data.count(0)
    return filled > len(data) / 2 and _count(data, _PRINTABLE) > 0.75 * filled


def _is_noise(data: bytes) -> bool:
    return len(zlib.compress(data, 1)) >= len(data)


def _is_a32(code: bytes) -> bool:
    """Stripped files do not say where A32 and Thumb lie. In Thumb, both halves of a word look alike."""
    return _count(code[3::4], _ALWAYS) - _count(code[1::4], _ALWAYS) > len(code) / 16


def _layout(block: Block, program: Program | None, isa: Layout | None) -> Layout | None:
    if program is None:
        return isa and (Layout.BYTES if _is_text(block.data) else isa)
    if _is_text(block.data):
        return Layout.BYTES
    start, end = block.offset, block.offset + len(block.data)
    if sum(max(0, min(end, span.stop) - max(start, span.start)) for span in program.code) < (end - start) / 2:
        return Layout.WORDS
    return Layout.A64 if program.is_a64 else Layout.A32 if _is_a32(block.data) else Layout.THUMB


def sort_blocks(training: Training, settings: Settings) -> dict[Layout, list[int]]:
    """The numbers of the blocks to train on, by layout. The papers model code only, all in one way."""
    programs = {number: read_program(training.files[number]) for number in {b.file for b in training.blocks}}
    groups = defaultdict(list)
    for number, block in enumerate(training.blocks):
        layout = _layout(block, programs[block.file], settings.isa)
        if layout is None or (training.winners[number] == "none" and _is_noise(block.data)):
            continue
        if not settings.published:
            groups[layout].append(number)
        elif layout not in (Layout.WORDS, Layout.BYTES):
            groups[Layout.PAPER].append(number)
    return groups
