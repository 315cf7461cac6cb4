"""Models and blocks for ARMlib's tests."""

import random
import struct
from functools import cache

from compressors.armlib.settings import Layout, Settings
from compressors.armlib.training import grow_model
from tests.compressors import samples
from tests.fuzz.coders import split
from tests.fuzz.texts import prose

# Instructions that the tokenizers rewrite or take note of: the fixed bits, and those that may vary.
_A32 = [(0xEB000000, 0xFF), (0xFA000000, 0x1FFFFFF), (0x0A000000, 0xF000001F), (0xEAFFFFE0, 0x1F)]
_A32 += [(0xEA800000, 0xF0000), (0xE59F0000, 0x30FC), (0xE59F0000, 0xFFFF), (0xE08F0000, 0x3003)]
_A32 += [(0xE79F0000, 0x3003), (0xE1A00000, 0x300F)]
_A64 = [(0x94000000, 0x3FFFFFF), (0x14000000, 0x1F), (0x16000000, 0xF00000), (0x54FFFC00, 0x3EF)]
_A64 += [(0x34000000, 0x810003FF), (0x36000000, 0x810003FF), (0x90000000, 0x60FFFFFF), (0xA9000000, 0xFFFFFF)]
_THUMB_NARROW = [
    (0xD000, 0xF1F),
    (0xE7E0, 0x1F),
    (0x4800, 0x33F),
    (0x4478, 0x83),
    (0xB100, 0xAFF),
    (0, 0x7FFF),
]
_THUMB_WIDE = [(0xC000F000, 0x3FFF07FF), (0x8000F000, 0x1F03C0), (0xB800F000, 0x1F0000), (0xF8DF, 0x30FC0000)]
_THUMB_WIDE += [(0x8000F000, 0x7FFF07FF), (0xE800, 0xFFFF17FF)]
_MIPS = [
    (0x04110000, 0xFFFF),
    (0x10000000, 0x4FFF001F),
    (0x1400FFE0, 0x1F),
    (0x10008000, 0xF00),
    (0, 0x3FFFFFF),
]
_MIPS += [(0x45000000, 0x1001F), (0x0C000000, 0xFFFF), (0x8F990000, 0xFFFC), (0x24000000, 0x3FF00FF)]
_RISCV_WIDE = [
    (0x6F, 0x3E00000),
    (0xEF, 0xFFFFF000),
    (0x63, 0x81FFFF80),
    (0x517, 0xFF080),
    (0x50513, 0xFFF00000),
]
_RISCV_WIDE += [(0x53023, 0xFFF00F80), (0x37, 0xFFFFFF80), (3, 0xFFFFFFFC)]
_RISCV_NARROW = [(0xA001, 0x183C), (0xC001, 0x3F9C), (0, 0xFFFC), (1, 0xFFFC), (2, 0xFFFC)]
# Jumps, calls, addresses, prefixes with and without a use, escapes and VEX, each with room for its operands.
_X86 = [("<H", 0x70, 0x8F0F), ("<H", 0xF0EB, 0xF00), ("<Q", 0x9090909000000000 | 0xE8, 0xFFFF00)]
_X86 += [
    ("<Q", 0x909000000000840F, 0x1F0000),
    ("<Q", 0x90909080000000E9, 0xF00000000),
    ("<Q", 0x058B48, 0xFFFF380007),
]
_X86 += [("<Q", 0x048940, 0xFFFFF8020F), ("<Q", 0x05C766, 0xFFFFFF000000), ("<H", 0x5040, 0xEF0F)]
_X86 += [
    ("<Q", 0x380F66, 0xFFFF020000),
    ("<Q", 0xC4, 0xFFFFFFFF01),
    ("<I", 0x0FF2, 0xFFFF0001),
    ("<I", 0xF6, 0xFFFF01),
]
_SHAPES = {
    Layout.MIPS: [(">I", *shape) for shape in _MIPS],
    Layout.MIPSEL: [("<I", *shape) for shape in _MIPS],
    Layout.RISCV: [("<H", *s) for s in _RISCV_NARROW] + [("<I", *s) for s in _RISCV_WIDE],
    Layout.X86_64: _X86,
    Layout.I386: _X86,
    Layout.A32: [("<I", *shape) for shape in _A32],
    Layout.A64: [("<I", *shape) for shape in _A64],
    Layout.THUMB: [("<H", *s) for s in _THUMB_NARROW] + [("<I", *s) for s in _THUMB_WIDE],
}


def tricky(layout, seed, size):
    """Bytes that take the rarer paths of a layout's tokenizer, with repeats for the match predictor."""
    rng, units = random.Random(seed), []
    if layout == Layout.BYTES:
        return prose(seed, size).replace(b"\n", b"\0")
    if layout == Layout.TEXT:
        marks = [*b"( ) [ ] { } : # ' \" _".split(), b"\n    ", b":\n\t", b"\n\n", "é".encode(), b"-" * 40]
        units = [word + rng.choice([b" "] * 20 + marks) for word in prose(seed, size).split()]
        return b"".join(b"".join(units[rng.randrange(len(units)) :][:9]) for _ in units)[:size]
    if layout in (Layout.WORDS, Layout.WORDS_BIG):
        for width in rng.sample(range(1, 9), 8):
            steps = [rng.choice((0, 4, 24, 999)) for _ in range(width)]
            units += [0x100000 + n * step + rng.randrange(3) for n in range(size // 140) for step in steps]
        return struct.pack(f"{'<' if layout == Layout.WORDS else '>'}{len(units)}I", *units)[:size]
    for _ in range(size // 2):
        form, fixed, free = rng.choice(_SHAPES.get(layout, _SHAPES[Layout.A32]))
        units += units[-rng.randint(1, 50) :][:4] if rng.random() < 0.1 else []
        units.append(struct.pack(form, fixed | rng.getrandbits(32) & free))
    return b"".join(units)[:size]


def blocks_for(layout):
    code = {Layout.THUMB: samples.thumb_code, Layout.A64: samples.a64_code}.get(layout, samples.a32_code)
    # Like a library that two programs have, a little changed and moved: something for a dictionary.
    shared = tricky(layout, 4, 3000)
    copies = [shared[:700] + bytes(4) + shared[704:], shared[:2801], shared[400:]]
    return split([code("code", 4 * 4096), tricky(layout, 0, 6 * 4096), *copies])


@cache
def grown(layout, preset="default", speed="small"):
    settings = Settings.from_options({"preset": preset, "speed": speed})
    return grow_model(layout, blocks_for(layout), settings, settings.room and 2 * 4096)


# Speed `quick` makes models of version 1.
KINDS = [
    (layout, "default", speed) for layout in Layout if layout != Layout.PAPER for speed in ("small", "quick")
]
KINDS += [(Layout.PAPER, "paper-binary", "small"), (Layout.PAPER, "paper-multi", "small")]
