"""What an interrupted program or erase leaves in the cells."""

import random


def partly_set(data: bytes, rng: random.Random) -> bytes:
    """Data with some of its 0 bits at 1: a page half programmed, or half erased."""
    size = len(data)
    bits = size * 8
    shape = rng.randrange(5)
    if shape == 0:  # a few single bits
        ones = sum({1 << rng.randrange(bits) for _ in range(rng.randint(1, 16))})
    elif shape == 1:  # half of all bits
        ones = rng.getrandbits(bits)
    elif shape == 2:  # nearly all bits
        ones = ((1 << bits) - 1) ^ sum({1 << rng.randrange(bits) for _ in range(rng.randint(1, 64))})
    else:  # a run of bytes: anywhere, or the tail
        start = rng.randrange(size)
        end = size if shape == 3 else rng.randint(start + 1, size)
        ones = (1 << end * 8) - (1 << start * 8)
    return (int.from_bytes(data, "little") | ones).to_bytes(size, "little")
