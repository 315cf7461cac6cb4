import random
import struct
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from compressors import CodecError
from compressors.bitmask import BitmaskCoder
from compressors.bitmask._kernel import (
    EARLIER,
    ESCAPE,
    LARGE,
    MAX_ENTRIES,
    MODEL_LIMIT,
    RUN,
    SMALL,
    TAGS,
    Decoder,
    Encoder,
)
from compressors.bitmask.model import BitmaskModel
from compressors.bitmask.trainer import build_model
from compressors.support.packing import pack, unpack
from tests.compressors.bitmask import twin
from tests.compressors.bitmask.samples import program, random_model, to_bytes
from tests.fuzz.coders import split
from tests.fuzz.mutation import any_block, mutate

BLOCKS = split([program(0, 30 * 4096)])
ROOMY = 10_000


@pytest.fixture(scope="module")
def model():
    return build_model(BLOCKS, "mbsds")


def model_of(entries, lengths):
    return BitmaskModel(entries, bytes(lengths.get(tag, 0) for tag in range(TAGS)))


def codewords(model, block):
    decoded, tags = twin.decode(model, Encoder(*model).encode(block, 0, ROOMY), len(block), 0)
    assert decoded == block
    return tags


def test_the_papers_example_of_ten_patterns_and_two_entries():
    """At 2 bits a match and 9 a miss, a plain dictionary leaves 62 of 80 bits. Masks leave no miss."""
    patterns = [0x00, 0x82, 0x02, 0x42, 0x4E, 0x52, 0x0C, 0x42, 0xC0, 0x00]
    block = to_bytes([0xE1A0_0000 | pattern for pattern in patterns])
    entries, exact = [0xE1A0_0000, 0xE1A0_0042], SMALL * 256
    plain = Counter(codewords(model_of(entries, {ESCAPE: 1, exact: 1}), block))
    assert 2 * plain[exact] + 9 * plain[ESCAPE] == 62
    masked = Counter(codewords(model_of(entries, {ESCAPE: 2, exact: 2, exact | 1: 2, exact | 2: 2}), block))
    assert (masked[exact], masked[exact | 1] + masked[exact | 2], masked[ESCAPE]) == (4, 6, 0)


def test_the_documented_stream():
    model = model_of([0xE1A00000], {SMALL * 256 | 1: 1, ESCAPE: 2, RUN * 256 | 1: 2})
    block = to_bytes([0xE1A00005] * 4) + b"!"
    assert Encoder(*model).encode(block, 0, ROOMY) == bytes.fromhex("a00621")


def test_code_uses_both_dictionaries_several_masks_and_runs(model):
    tags = [divmod(tag, 256) for tag in codewords(model, BLOCKS[0].data)]
    assert {shape.bit_count() for source, shape in tags if source == SMALL} >= {0, 1, 2}
    assert {shape.bit_count() for source, shape in tags if LARGE <= source < EARLIER} >= {0, 1, 2}
    assert any(source >= RUN for source, _ in tags)


def test_a_block_of_one_word_is_one_run(model):
    assert len(codewords(model, b"\x01\x02\x03\x04" * 1024)) == 2


@pytest.mark.parametrize("opcode", [0xEB000000, 0x94000000], ids=["a32", "a64"])
def test_calls_of_one_function_are_one_word(model, opcode):
    assert len(codewords(model, to_bytes([opcode | 5000 - i for i in range(1024)]))) == 2


def test_every_length_round_trips(model):
    codec = BitmaskCoder().load(model.dump())
    blocks = [BLOCKS[length % 30].data[:length] for length in range(4097)]
    offsets = [length << 40 | length << 12 for length in range(4097)]
    assert codec.decode(codec.encode(blocks, offsets, [ROOMY] * 4097), range(4097), offsets) == blocks


@pytest.mark.parametrize("portable", [False, True])
def test_decoder_agrees_with_its_twin_on_good_and_damaged_streams(model, portable):
    rng, verdicts = random.Random(1), Counter()
    for candidate in [model] * 4 + [random_model(rng) for _ in range(8)]:
        encoder, decoder = Encoder(*candidate), Decoder(unpack(candidate.dump(), MODEL_LIMIT))
        for _ in range(12):
            block, offset = any_block(rng, [BLOCKS[0].data])[:1501], rng.getrandbits(24) << 12
            payload = encoder.encode(block, offset, ROOMY)
            assert twin.decode(candidate, payload, len(block), offset)[0] == block
            for stream in (payload, mutate(rng, payload), mutate(rng, payload)):
                try:
                    expected, _ = twin.decode(candidate, stream, len(block), offset)
                except ValueError:
                    verdicts["refused"] += 1
                    with pytest.raises(ValueError):
                        decoder.decode([stream], [len(block)], [offset], portable)
                else:
                    verdicts["changed"] += expected != block
                    assert decoder.decode([stream], [len(block)], [offset], portable) == [expected]
    assert min(verdicts["refused"], verdicts["changed"]) > 20


def test_encoder_finds_what_exhaustive_search_finds(model):
    shapes = [0, 1, 2, 4, 8, 16, 32, 3, 5, 0x21]
    tags = [ESCAPE] + [source * 256 + shape for source in (1, 2, 3, 7, 8, 9) for shape in shapes]
    tags += [source * 256 for source in (10, 11)] + [
        s * 256 + k for s in range(RUN, RUN + 5) for k in range(7)
    ]
    even = model_of(model.entries[:120], dict.fromkeys(tags, 7))
    for data, offset, _ in BLOCKS[:4]:
        block = data[:200] + data[40:122]
        assert len(Encoder(*even).encode(block, offset, ROOMY)) == twin.smallest_size(even, block, offset)


def test_limit_is_exact(model):
    encoder = Encoder(*model)
    for data, offset, _ in BLOCKS:
        payload = encoder.encode(data, offset, ROOMY)
        assert encoder.encode(data, offset, len(payload)) == payload
        for limit in (len(payload) - 1, 100, 0, -5):
            assert encoder.encode(data, offset, limit) is None


def test_threads_share_a_codec(model):
    codec = BitmaskCoder().load(model.dump())

    def round_trip(block):
        return codec.decode(codec.encode([block.data], [block.offset], [ROOMY]), [4096], [block.offset])[0]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(round_trip, BLOCKS * 8)) == [block.data for block in BLOCKS] * 8


def test_model_survives_storing(model):
    assert Decoder(unpack(model.dump(), MODEL_LIMIT)).model() == model


@pytest.mark.parametrize(
    ("stored", "cause"),
    [
        (b"", "size"),
        (pack(b"\1"), "cut short"),
        (pack(struct.pack("<BHH", 2, 0, 0)), "version is unknown"),
        (pack(struct.pack("<BHH", 1, 9, 9)), "counts"),
        (pack(struct.pack("<BHHHB", 1, 1, 0, TAGS, 1)), "out of place"),
        (model_of([0] * (MAX_ENTRIES + 1), {ESCAPE: 1}).dump(), "counts"),
        (model_of([], {0: 1}).dump(), "uncompressed word"),
        (model_of([], {ESCAPE: 1, 0: 1, 1: 1}).dump(), "prefix code"),
        (model_of([], {ESCAPE: 12}).dump(), "prefix code"),
        (model_of([], {ESCAPE: 1, 0b01010101: 1}).dump(), "prefix code"),
        (model_of([], {ESCAPE: 1, RUN * 256 + 7: 1}).dump(), "prefix code"),
        (model_of([], {ESCAPE: 1, 6 * 256 + 255: 1}).dump(), "prefix code"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_malformed_model_is_refused_with_its_cause(stored, cause):
    with pytest.raises(CodecError, match=cause):
        BitmaskCoder().load(stored)


def test_malformed_stream_is_refused(model):
    codec = BitmaskCoder().load(model.dump())
    (good,) = codec.encode([BLOCKS[0].data], [0], [ROOMY])
    for payload, length in [
        (good[:-1], 4096),
        (good + b"\0", 4096),
        (good, 4097),
        (good * 9, 4096),
        (b"", 3),
    ]:
        with pytest.raises(CodecError, match="bitmask stream"):
            codec.decode([good, payload], [4096, length], [0, 0])
