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
_SHAPES = {
    Layout.A32: [("<I", *shape) for shape in _A32],
    Layout.A64: [("<I", *shape) for shape in _A64],
    Layout.THUMB: [("<H", *s) for s in _THUMB_NARROW] + [("<I", *s) for s in _THUMB_WIDE],
}


def tricky(layout, seed, size):
    """Bytes that take the rarer paths of a layout's tokenizer, with repeats for the match predictor."""
    rng, units = random.Random(seed), []
    if layout == Layout.BYTES:
        return prose(seed, size).replace(b"\n", b"\0")
    if layout == Layout.WORDS:
        for width in rng.sample(range(1, 9), 8):
            steps = [rng.choice((0, 4, 24, 999)) for _ in range(width)]
            units += [0x100000 + n * step + rng.randrange(3) for n in range(size // 140) for step in steps]
        return struct.pack(f"<{len(units)}I", *units)[:size]
    for _ in range(size // 2):
        form, fixed, free = rng.choice(_SHAPES.get(layout, _SHAPES[Layout.A32]))
        units += units[-rng.randint(1, 50) :][:4] if rng.random() < 0.1 else []
        units.append(struct.pack(form, fixed | rng.getrandbits(32) & free))
    return b"".join(units)[:size]


def blocks_for(layout):
    code = {Layout.THUMB: samples.thumb_code, Layout.A64: samples.a64_code}.get(layout, samples.a32_code)
    return split([code("code", 4 * 4096), tricky(layout, 0, 6 * 4096)])


@cache
def grown(layout, preset="default", speed="small"):
    settings = Settings.from_options({"preset": preset, "speed": speed})
    return grow_model(layout, blocks_for(layout), settings, 1, lambda share: None)


KINDS = [(layout, "default") for layout in Layout if layout != Layout.PAPER]
KINDS += [(Layout.PAPER, "paper-binary"), (Layout.PAPER, "paper-multi")]
