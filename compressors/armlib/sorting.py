"""Sorts blocks into groups that should share a model, each with the layouts that may suit it."""

import zlib
from collections import defaultdict
from enum import Enum, auto
from typing import NamedTuple

from ..coder import Block, Training
from .elf import Program, read_program
from .settings import GENERAL, Layout, Settings

_PRINTABLE = bytes(range(32, 127)) + b"\t\n"
_ALWAYS = bytes(range(0xE0, 0xF0))  # The top byte of most A32 instructions: the condition "always".
_NOISE = 0.95  # What deflate leaves of a block that is compressed already.
# Each model is tried on every block that is written, so a small share of the blocks gets none.
_LEAST_SHARE, _LEAST_ODD_SHARE = 0.01, 0.03

_EM_MIPS, _EM_ARM = 8, 40
_EF_MIPS_SHORT = 0x06000000  # MIPS16 or microMIPS
# By ELF machine: the layout of its code in little-endian files, and in big-endian ones.
_MACHINES = {
    3: (Layout.I386, Layout.I386),
    _EM_MIPS: (Layout.MIPSEL, Layout.MIPS),
    62: (Layout.X86_64, Layout.X86_64),
    183: (Layout.A64, Layout.A64),
    243: (Layout.RISCV, Layout.RISCV),
}


class Role(Enum):
    CODE = auto()
    TABLES = auto()
    TEXT = auto()
    OTHER = auto()


class Group(NamedTuple):
    role: Role
    layouts: tuple[Layout, ...]
    """Of several, a trial picks one."""


def _count(data: bytes, wanted: bytes) -> int:
    return len(data) - len(data.translate(None, wanted))


def _is_text(data: bytes) -> bool:
    filled = len(data) - data.count(0)
    return filled > len(data) / 2 and _count(data, _PRINTABLE) > 0.75 * filled


def _is_noise(data: bytes) -> bool:
    """Most blocks are told by the few byte values in a part of them, without the time that deflate takes."""
    part = data[len(data) // 4 :][:1024]
    return len(set(part)) > len(part) / 5 and len(zlib.compress(data, 1)) >= _NOISE * len(data)


def _is_a32(code: bytes, top: int) -> bool:
    """Stripped files do not say where A32 and Thumb lie. In Thumb, both halves of a word look alike."""
    return _count(code[top::4], _ALWAYS) - _count(code[top ^ 2 :: 4], _ALWAYS) > len(code) / 16


def _lies_in(block: Block, spans: list[range]) -> bool:
    """At least half of it does."""
    start, end = block.offset, block.offset + len(block.data)
    return 2 * sum(max(0, min(end, span.stop) - max(start, span.start)) for span in spans) >= end - start


def _code_layouts(program: Program, code: bytes) -> tuple[Layout, ...]:
    if program.machine == _EM_ARM:
        # Big-endian ARM files hold little-endian code, but for those of the oldest processors.
        if program.big_endian and _is_a32(code, 0):
            return GENERAL
        return (Layout.A32 if _is_a32(code, 3) else Layout.THUMB,)
    if program.machine not in _MACHINES:
        return GENERAL
    own = _MACHINES[program.machine][program.big_endian]
    return (own, Layout.BYTES) if program.machine == _EM_MIPS and program.flags & _EF_MIPS_SHORT else (own,)


def _group(block: Block, program: Program | None, settings: Settings) -> Group | None:
    if program is None and not settings.isa and not settings.room:
        return None  # Without a dictionary, trees are no match for zstd here.
    if _is_text(block.data):
        return Group(Role.TEXT, (Layout.TEXT if settings.room else Layout.BYTES,))
    if program is None:
        return Group(Role.CODE, settings.isa) if settings.isa else Group(Role.OTHER, GENERAL)
    if _lies_in(block, program.debugging):
        return Group(Role.OTHER, GENERAL)
    if not _lies_in(block, program.code):
        return Group(Role.TABLES, (Layout.WORDS_BIG if program.big_endian else Layout.WORDS,))
    return Group(Role.CODE, _code_layouts(program, block.data))


def sort_blocks(training: Training, settings: Settings) -> dict[Group, list[Block]]:
    """The blocks to train on. The papers model code only, all in one way."""
    programs = {number: read_program(training.files[number]) for number in {b.file for b in training.blocks}}
    groups = defaultdict(list)
    for block in training.blocks:
        group = _group(block, programs[block.file], settings)
        if group is None or _is_noise(block.data):
            continue
        if not settings.published:
            groups[group].append(block)
        elif group.role == Role.CODE:
            groups[Group(Role.CODE, (Layout.PAPER,))].append(block)
    return {
        group: blocks
        for group, blocks in groups.items()
        if len(blocks)
        >= (_LEAST_ODD_SHARE if group.role == Role.OTHER else _LEAST_SHARE) * len(training.blocks)
    }
