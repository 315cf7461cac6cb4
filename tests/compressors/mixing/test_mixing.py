import ctypes
import random
import subprocess
import zlib
from pathlib import Path

import pytest

import compressors.mixing
from compressors.mixing.dictionary import choose_dictionary
from tests.compressors.mixing.twin import Decoder

PRIME, TRAIN, ENCODE, DECODE = range(4)
WORDS = [random.Random(n).randbytes(4).hex()[: 2 + n % 7] for n in range(60)]


def text(seed, words=150):
    return " ".join(random.Random(seed).choices(WORDS, range(1, 61), k=words)).encode()


def describe(earlier):
    last = int.from_bytes(earlier[-4:], "big")
    return [last & 0xFF, last & 0xFFFF, last], int(last & 0xFF == 32)


class Stage:
    def __init__(self, library):
        self.library = library

    def run(self, mode, block, payload=None, size=0):
        return self.library.run(mode, ctypes.create_string_buffer(block), len(block), payload, size)

    def load(self, dictionary, weights=None):
        self.library.load(sum(map(len, dictionary)), weights)
        for block in dictionary:
            self.run(PRIME, block)

    def train(self, blocks):
        for block in blocks:
            self.run(TRAIN, block)
        out = ctypes.create_string_buffer(1 << 16)
        return out[: self.library.save(out)]

    def encode(self, block, limit=1 << 16):
        out = ctypes.create_string_buffer(1 << 16)
        size = self.run(ENCODE, block, out, limit)
        return None if size < 0 else out[:size]

    def decode(self, payload, length):
        block = ctypes.create_string_buffer(length)
        self.library.run(DECODE, block, length, payload, len(payload))
        return block.raw


@pytest.fixture(scope="module")
def stage(tmp_path_factory):
    library = tmp_path_factory.mktemp("mixing") / "example.so"
    source, headers = Path(__file__).with_name("example.c"), Path(compressors.mixing.__file__).parent
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", "-I", headers, source, "-o", library], check=True)
    return Stage(ctypes.CDLL(str(library)))


@pytest.mark.parametrize("trained", [True, False])
def test_the_twin_decodes_what_the_kernel_encodes(stage, trained):
    dictionary = [text(0), text(1)]
    stage.load(dictionary)
    weights = stage.train(map(text, range(2, 40)))
    weights = weights if trained else random.Random(0).randbytes(len(weights))
    stage.load(dictionary, weights)
    block = text(99, 60) + dictionary[1][100:600] + random.Random(1).randbytes(60) + bytes(50) + text(99, 60)
    assert Decoder(describe, 2, dictionary, weights).decode(stage.encode(block), len(block)) == block


def test_any_bytes_come_back_and_a_limit_is_exact(stage):
    rng = random.Random(0)
    stage.load([text(0)])
    for block in [b"", bytes(4096), b"\xff" * 4096, *(rng.randbytes(rng.randrange(40)) for _ in range(500))]:
        payload = stage.encode(block)
        assert stage.decode(payload, len(block)) == block
        assert stage.encode(block, len(payload)) == payload
        assert not payload or stage.encode(block, len(payload) - 1) is None


def test_a_walk_past_the_longest_history_fails(stage):
    stage.load([])
    assert stage.encode(bytes(16384)) is not None
    assert stage.encode(bytes(16385)) is None


def test_the_dictionary_and_training_each_shrink_a_block(stage):
    block, dictionary = text(99), [text(seed) for seed in range(8)]
    stage.load([])
    bare = len(stage.encode(block))
    stage.load(dictionary)
    primed = len(stage.encode(block))
    stage.load(dictionary, stage.train(map(text, range(8, 90))))
    assert len(stage.encode(block)) < primed < 0.7 * min(bare, len(zlib.compress(block)))


def test_a_block_of_the_dictionary_costs_almost_nothing(stage):
    noise = random.Random(0).randbytes(4096)
    stage.load([text(0), noise, text(1)])
    assert len(stage.encode(noise)) < 60


def test_the_dictionary_takes_one_block_of_each_family_and_no_loner():
    rng = random.Random(0)
    common, rare, loner = (rng.randbytes(500) for _ in range(3))
    blocks = [loner[:40], rare, common, common, rare, common, b"", b"abc"]
    assert choose_dictionary(blocks, 5000) == [2, 1]
    assert choose_dictionary(blocks, 999) == [2]
    assert choose_dictionary([], 999) == []
