"""Seeded inputs for targets: damaged copies of good bytes, and blocks of many textures."""

from compressors import BLOCK_SIZE

_EDGES = (0, 1, 2, 0x7F, 0x80, 0xFF, 0x100, 4095, 4096, 4097, 0x7FFF, 0x8000, 0xFFFF, 2**31 - 1, 2**31, -1)


def _place(rng, size):
    """A position, as often among the headers at the front as anywhere else."""
    return rng.randrange(min(size, rng.choice((16, 256, size, size))) or 1)


def mutate(rng, data, others=()):
    """`data` after a few edits, some of which splice in parts of `others`."""
    data = bytearray(data)
    for _ in range(rng.choice((1, 1, 1, 2, 3, 8))):
        at, span, width = _place(rng, len(data)), rng.choice((1, 2, 4, 16, 300)), rng.choice((1, 2, 4, 8))
        field = data[at : at + width]
        old = int.from_bytes(field, "little")
        edit = rng.randrange(12)
        if edit < 7:
            # Most edits keep the length, or nearly every input would fail the first size check.
            flipped = old ^ 1 << rng.randrange(8 * len(field) or 1)
            new = rng.choice(
                (flipped, flipped, old + rng.randint(-4, 4), rng.choice(_EDGES), rng.getrandbits(64))
            )
            data[at : at + width] = (new % 256 ** len(field)).to_bytes(len(field), "little")
        elif edit == 7:
            del data[at : rng.choice((at + span, len(data)))]
        elif edit == 8:
            at = rng.choice((at, len(data)))
            data[at:at] = rng.randbytes(span)
        elif edit == 9:
            data[at : at + span] = bytes([rng.choice((0, 0xFF))]) * len(data[at : at + span])
        else:
            donor = rng.choice([bytes(data), *others])
            start = _place(rng, len(donor))
            data[at : at + span] = donor[start : start + span]
    return bytes(data)


def garble(rng, data, start=0):
    """A few edits from `start` on. The size stays, since an index branch states it too."""
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at = rng.randrange(start, len(data) if rng.random() < 0.5 else min(len(data), start + 24))
        run = rng.choice(
            [[data[at] ^ 1 << rng.randrange(8)], [rng.randrange(5)], [255] * rng.randrange(1, 10)]
        )
        data[at : at + len(run)] = bytes(run)[: len(data) - at]
    return bytes(data)


def any_length(rng):
    return rng.choice(
        (rng.randrange(9), rng.randrange(BLOCK_SIZE), BLOCK_SIZE - rng.randrange(5), BLOCK_SIZE)
    )


def any_block(rng, samples=()):
    """Up to a block of noise, a repeated pattern, a few symbols, or a damaged or shifted sample."""
    length, texture = any_length(rng), rng.randrange(6 if samples else 3)
    if texture == 0:
        return rng.randbytes(length)
    if texture == 1:
        pattern = rng.choice((b"\0", b"\xff", rng.randbytes(rng.randint(1, 40))))
        return (pattern * length)[:length]
    if texture == 2:
        return bytes(rng.choices(rng.randbytes(rng.randint(2, 6)), k=length))
    sample = rng.choice(samples)
    if texture == 3:
        return sample[rng.randrange(8) :][:length]
    return mutate(rng, sample, samples)[:BLOCK_SIZE]
