"""Small, repeatable inputs for the bitmask coder."""

import hashlib
import random
import struct

from compressors.bitmask._kernel import ESCAPE, MAX_ENTRIES, TAGS, tag_exists
from compressors.bitmask.model import BitmaskModel
from compressors.bitmask.tags import fit_lengths


def to_bytes(words):
    return struct.pack(f"<{len(words)}I", *words)


def _noise(label, count):
    """Words that are the same under every Python, which `random` does not promise."""
    return struct.unpack(f"<{count}I", hashlib.shake_128(label).digest(4 * count))


def sample_files():
    """Files by name on which bitmask beats zlib and zstd under policy `size`, its model included.

    Most words are one of 80 with a nibble changed, which leaves a byte-wise coder few repeats.
    """
    stock = [0xE5000000 | word >> 8 for word in _noise(b"stock", 80)]
    files = {}
    for name, size in (("table.bin", 3 * 4096), ("odd-tail.bin", 2 * 4096 + 1503)):
        words = []
        for draw in _noise(name.encode(), size // 4 + 1):
            if draw >> 26 == 0 and words:
                words += words[-3:] * 2
            else:
                words.append(stock[draw % 80] ^ (draw >> 8 & 15) << 4 * ((draw >> 12) % 6))
        files[name] = to_bytes(words)[:size]
    return files


def program(seed, size):
    """Like A32 code: common instructions with changing fields, calls, repeated stretches and constants."""
    rng = random.Random(seed)
    stock = [rng.choice((0xE1, 0xE3, 0xE5)) << 24 | rng.getrandbits(24) for _ in range(600)]
    functions = [rng.getrandbits(16) for _ in range(30)]
    words = stock[:4]
    while 4 * len(words) < size:
        kind = rng.randrange(20)
        if kind == 0:
            words.append(rng.getrandbits(32))
        elif kind == 1:
            words.append(0xEB000000 | (rng.choice(functions) - len(words)) & 0xFFFFFF)
        elif kind == 2:
            words += words[-rng.randint(1, 300) :][: rng.randint(2, 12)]
        else:
            word = stock[int(len(stock) * rng.random() ** 3)]
            for _ in range(rng.choice((0, 0, 1, 1, 2))):
                word ^= rng.getrandbits(4) << 4 * rng.randrange(6)
            words.append(word)
    return to_bytes(words)[:size]


def random_model(rng):
    """A valid model that no trainer would make: any tags, over a dictionary of any size."""
    uses = [0] * TAGS
    for tag in [ESCAPE, *rng.sample(list(filter(tag_exists, range(TAGS))), rng.choice((1, 30, 400)))]:
        uses[tag] = rng.randint(2, 50)
    entries = [rng.getrandbits(32) & 0xE30F00FF for _ in range(rng.choice((0, 5, 500, MAX_ENTRIES)))]
    return BitmaskModel(sorted(entries), fit_lengths(uses))
