import random
import zlib

from compressors.deflate import ZlibCoder
from compressors.deflate._kernel import is_noise


def nearly_noise(rng):
    """Noise with a little of what deflate lives on, from none at all to just enough."""
    size = rng.choice([4096, 4096, 4095, 3000, 1000, 50])
    kind = rng.randrange(4)
    if kind == 0:  # some values are commoner, and they are neighbours, which keeps the header short
        favoured = rng.randrange(1, 30)
        pool = bytes(range(256)) * 2 + bytes(range(3 * favoured, 256)) * 2 + bytes(range(favoured)) * 4
        return bytes(rng.sample(pool * 5, size) if rng.random() < 0.5 else rng.choices(pool, k=size))
    if kind == 1:  # some are absent
        return bytes(rng.choices(range(rng.randrange(200, 257)), k=size))
    block = bytearray(rng.randbytes(size) if kind == 2 else rng.sample(bytes(range(256)) * 16, size))
    for _ in range(rng.choice([1, 1, 3, 30])):
        length = rng.randrange(3, rng.choice([5, 45]))
        source, target = rng.randrange(size - length), rng.randrange(size - length)
        block[target : target + length] = block[source : source + length]
    return bytes(block)


def test_no_block_that_deflate_could_shrink_is_taken_for_noise():
    rng = random.Random(0)
    blocks = [nearly_noise(rng) for _ in range(1000)] + [b"", b"a", b"aaa", bytes(range(256)) * 16]
    payloads = ZlibCoder().load(b"").encode(blocks, [0] * len(blocks), [1 << 20] * len(blocks))
    assert [zlib.decompress(payload, -13) for payload in payloads] == blocks
    verdicts = [(is_noise(b), len(payload) < len(b)) for b, payload in zip(blocks, payloads, strict=True)]
    assert (True, True) not in verdicts
    assert min(verdicts.count((True, False)), verdicts.count((False, True))) > 50


def test_noise_is_declined_without_a_try():
    blocks = [random.Random(seed).randbytes(4096) for seed in range(200)]
    assert ZlibCoder().load(b"").encode(blocks, [0] * 200, [4095] * 200).count(None) > 190
