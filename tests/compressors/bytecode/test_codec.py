import hashlib
import random
import subprocess
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from compressors import CodecError, SourceFile, train
from compressors.bytecode import BytecodeCoder
from compressors.bytecode._kernel import WEIGHT_BYTES, Engine, Scratch
from compressors.bytecode.model import BytecodeModel
from compressors.support.packing import pack, unpack
from tests.compressors.bitmask.samples import program
from tests.compressors.bytecode.samples import class_file, files
from tests.compressors.bytecode.twin import expand, read_patterns
from tests.fuzz.coders import split, trained_models
from tests.fuzz.mutation import any_block

NO_LIMIT = 1 << 20
PATTERNS = [(0x2A, 0x2A, 0xB4, 0, None, 4, 0x60), (0x1C, 0x9A, 0, 0x0E, None, 0), (0x2B, 0x10, None, 0xB9)]
UNSEEN = split([class_file(100 + seed, methods) for seed, methods in enumerate((3, 15, 90))])


def sources(contents):
    return [
        SourceFile(name.encode(), len(data), lambda at, size, data=data: data[at : at + size])
        for name, data in contents.items()
    ]


def engine_of(patterns, dictionary=(), weights=None):
    return Engine(BytecodeModel(patterns, dictionary, weights).content())


def encode(codec, blocks):
    return codec.encode([b.data for b in blocks], [b.offset for b in blocks], [NO_LIMIT] * len(blocks))


@pytest.fixture(scope="module")
def model():
    (kept,) = [model for model in train(sources(files())) if model.coder_name == "bytecode"]
    return kept.data


@pytest.fixture(scope="module")
def codec(model):
    return BytecodeCoder().load(model)


def test_unseen_classes_come_back_from_half_of_what_zlib_needs(codec):
    payloads = encode(codec, UNSEEN)
    lengths, offsets = [len(b.data) for b in UNSEEN], [b.offset for b in UNSEEN]
    assert codec.decode(payloads, lengths, offsets) == [block.data for block in UNSEEN]
    assert sum(map(len, payloads)) < sum(len(zlib.compress(block.data)) for block in UNSEEN) / 2


def test_a_block_may_start_and_end_anywhere():
    content, engine, scratch = class_file(1, 25), engine_of(PATTERNS), Scratch()
    pieces = [content[at : at + 500] for at in range(0, len(content), 13)]
    for piece in pieces + [content[:end] for end in range(0, 4096, 37)]:
        assert engine.decode(scratch, engine.encode(scratch, piece, NO_LIMIT), len(piece)) == piece
        assert expand(engine.tokens(piece), len(piece), PATTERNS) == piece


def test_any_bytes_come_back():
    rng, engine, scratch = random.Random(0), engine_of(PATTERNS), Scratch()
    for _ in range(300):
        block = any_block(rng, [block.data for block in UNSEEN])
        assert engine.decode(scratch, engine.encode(scratch, block, NO_LIMIT), len(block)) == block


def test_the_trained_macros_are_substituted(model):
    patterns = read_patterns(model)
    assert any(None in pattern for pattern in patterns)
    with_macros, without = engine_of(patterns), engine_of([])
    for block in UNSEEN:
        assert expand(with_macros.tokens(block.data), len(block.data), patterns) == block.data
    assert len(with_macros.tokens(UNSEEN[-2].data)) < 0.9 * len(without.tokens(UNSEEN[-2].data))


def test_the_format_has_not_changed():
    """Every context and every guess of the parser feeds this digest. Images depend on them all."""
    blocks = [block.data for block in split(files().values())]
    weights = bytes(n * n % 5 for n in range(WEIGHT_BYTES))
    engine, scratch = engine_of(PATTERNS, blocks[-8:], weights), Scratch()
    payloads = b"".join(engine.encode(scratch, block, NO_LIMIT) for block in blocks)
    assert hashlib.sha256(payloads).hexdigest()[:16] == "23cdf8ade630f0fe"


def test_a_limit_is_exact(codec):
    block = UNSEEN[0].data
    (payload,) = encode(codec, UNSEEN[:1])
    limits = [len(payload), len(payload) - 1, 0, -1]
    assert codec.encode([block] * 4, [0] * 4, limits) == [payload, None, None, None]


def test_threads_share_a_codec(codec):
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(encode, [codec] * 8, [UNSEEN] * 8)) == [encode(codec, UNSEEN)] * 8


def test_other_blocks_are_declined(codec):
    mach_o = bytes.fromhex("cafebabe00000002") + bytes(4088)
    others = split([program(0, 4096)[:16384], random.Random(0).randbytes(16384), b"text\n" * 4096, mach_o])
    assert encode(codec, others) == [None] * len(others)


def test_a_tree_without_classes_loads_no_trainer():
    script = """
import sys
from compressors import SourceFile, train
assert not train([SourceFile(b"a.class", 9000, lambda at, size: b"x" * size)], coders=["bytecode"])
assert not {"numpy", "compressors.bytecode.trainer"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_one_small_class_gets_no_model():
    assert train(sources({"A.class": class_file(0, 5)}), coders=["bytecode"]) == []


def test_training_is_repeatable_and_survives_malformed_classes():
    contents = [content[:-200] for content in list(files().values())[:8]]
    assert trained_models("bytecode", contents) == trained_models("bytecode", contents)


@pytest.mark.parametrize(("heuristic", "has_patterns"), [("first", True), ("none", False)])
def test_the_heuristic_is_an_option(heuristic, has_patterns):
    (stored,) = trained_models("bytecode", [class_file(0, 80)], heuristic=heuristic)
    assert bool(read_patterns(stored)) == has_patterns


@pytest.mark.parametrize(
    ("patterns", "dictionary", "message"),
    [
        ([(1, 2)] * 53, [], "too many patterns"),
        ([(1,)], [], "impossible pattern"),
        ([(1,) * 17], [], "impossible pattern"),
        ([(None, 1)], [], "impossible pattern"),
        ([], [bytes(4097)], "too long"),
        ([], [b"x"] * 4097, "too many blocks"),
        ([], [bytes(4096)] * 257, "too large"),
    ],
)
def test_an_impossible_model_is_refused(patterns, dictionary, message):
    with pytest.raises(CodecError, match=message):
        BytecodeCoder().load(BytecodeModel(patterns, dictionary, bytes(WEIGHT_BYTES)).dump())


def test_a_model_of_the_wrong_size_or_version_is_refused(model):
    content = unpack(model, NO_LIMIT)
    damaged = {"cut short": content[:99], "wrong size": content + b"x", "version is": b"\2" + content[1:]}
    for message, changed in damaged.items():
        with pytest.raises(CodecError, match=message):
            BytecodeCoder().load(pack(changed))


def test_an_impossible_length_is_refused(codec):
    with pytest.raises(CodecError, match="4097 bytes is impossible"):
        codec.decode([b"x"], [4097], [0])
