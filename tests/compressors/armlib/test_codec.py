import random
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from compressors import CodecError
from compressors.armlib._coding import NODE_LIMIT, Forest
from compressors.armlib.model import ArmlibCodec, Tree, dump_model, load_forest
from compressors.armlib.settings import Layout
from compressors.support.parallel import run_all
from tests.compressors.armlib import twin
from tests.compressors.armlib.forests import KINDS, grown, tricky
from tests.compressors.samples import noise
from tests.fuzz.coders import split

NO_LIMIT = 1 << 20
OFFSETS = [0, 4096, 1 << 24, 2**32 - 4096, 2**32, 2**62]

each_kind = pytest.mark.parametrize(
    ("layout", "preset", "speed"), KINDS, ids=lambda value: getattr(value, "name", value)
)


def round_trip(forest, blocks, offsets):
    payloads = forest.encode(blocks, offsets, [NO_LIMIT] * len(blocks))
    assert forest.decode(payloads, list(map(len, blocks)), offsets) == blocks
    return payloads


@each_kind
def test_any_length_round_trips(layout, preset, speed):
    sources = [tricky(layout, 1, 4096), noise("a", 4096), bytes(4096), b"\xff" * 4096]
    blocks = [data[:size] for data in sources for size in [*range(70), 1001, *range(4089, 4097)]]
    round_trip(
        load_forest(grown(layout, preset, speed)), blocks, [OFFSETS[n % 6] for n in range(len(blocks))]
    )


@pytest.mark.parametrize("layout", list(Layout), ids=repr)
def test_rewritten_instructions_round_trip(layout):
    blocks = [tricky(source, seed, 4096) for source in (layout, *Layout) for seed in range(6)]
    round_trip(load_forest(grown(layout)), blocks, OFFSETS * (1 + len(Layout)))


@pytest.mark.parametrize("layout", [Layout.THUMB, Layout.RISCV], ids=repr)
def test_every_16_bit_instruction_round_trips(layout):
    blocks = [struct.pack("<2048H", *range(first, first + 2048)) for first in range(0, 1 << 16, 2048)]
    round_trip(load_forest(grown(layout)), blocks, [4096] * len(blocks))


def x86_heads(starts):
    """Each opcode after each start, then each ModRM and SIB byte. Nops fill the operands."""
    heads = [bytes.fromhex(start) + bytes([opcode, 0x05]) for start in starts for opcode in range(256)]
    for byte in range(256):
        heads += [bytes([0x40 + byte % 16, 0x8B, *rest]) for rest in ([byte, 0x24], [0x04, byte])]
    return [block.data for block in split([b"".join(head + b"\x90" * 4 for head in heads)])]


@pytest.mark.parametrize("layout", [Layout.X86_64, Layout.I386], ids=repr)
def test_every_x86_opcode_round_trips(layout):
    blocks = x86_heads(
        ["", "0f", "66", "48", "43", "f34d0f", "6666", "4848", "0f38", "0f3a", "c5f8", "c4e379"]
    )
    round_trip(load_forest(grown(layout)), blocks, [0] * len(blocks))


def test_the_twin_knows_every_x86_opcode():
    model, blocks = grown(Layout.X86_64, speed="quick"), x86_heads(["", "0f"])
    for block, payload in zip(blocks, round_trip(load_forest(model), blocks, [0] * len(blocks)), strict=True):
        assert twin.decode(model, payload, len(block), 0) == block


@settings(max_examples=150)
@given(st.sampled_from(KINDS), st.lists(st.binary(max_size=300), max_size=4), st.sampled_from(OFFSETS))
def test_any_bytes_round_trip(kind, blocks, offset):
    round_trip(load_forest(grown(*kind)), blocks, [offset] * len(blocks))


@each_kind
def test_the_twin_decodes_the_same(layout, preset, speed):
    model = grown(layout, preset, speed)
    blocks, offsets = (
        [tricky(layout, 2, 2200), tricky(layout, 4, 3000)[1200:2701], noise("b", 500)],
        OFFSETS[1:4],
    )
    payloads = round_trip(load_forest(model), blocks, offsets)
    for block, payload, offset in zip(blocks, payloads, offsets, strict=True):
        assert twin.decode(model, payload, len(block), offset) == block


@each_kind
def test_any_stream_decodes_as_the_twin_says(layout, preset, speed):
    model = grown(layout, preset, speed)
    for stream in (b"", b"\xff" * 40, noise("c", 300)):
        assert ArmlibCodec(model).decode([stream], [300], [0]) == [twin.decode(model, stream, 300, 0)]


@each_kind
def test_the_portable_kernel_gives_the_same_streams(layout, preset, speed):
    model, blocks = grown(layout, preset, speed), [tricky(layout, seed, 900) for seed in range(20)]
    assert round_trip(load_forest(model, True), blocks, [0] * 20) == round_trip(
        load_forest(model), blocks, [0] * 20
    )


@pytest.mark.parametrize("count", [0, 1, 2, 7, 8, 9, 16, 17, 32, 33, 70])
def test_any_number_of_uneven_blocks_decode_together(count):
    rng = random.Random(count)
    blocks = [tricky(Layout.THUMB, seed, rng.randrange(600)) for seed in range(count)]
    round_trip(load_forest(grown(Layout.THUMB)), blocks, [4096 * n for n in range(count)])


@each_kind
def test_the_encoder_stops_exactly_at_its_limit(layout, preset, speed):
    codec, blocks = (
        ArmlibCodec(grown(layout, preset, speed)),
        [tricky(layout, n, 9 + 7 * n) for n in range(100)],
    )
    payloads = codec.encode(blocks, [0] * 100, [NO_LIMIT] * 100)
    assert codec.encode(blocks, [0] * 100, list(map(len, payloads))) == payloads
    assert codec.encode(blocks, [0] * 100, [len(payload) - 1 for payload in payloads]) == [None] * 100


def riscv_call(distance):
    fields = [(20, 1, 31), (1, 10, 21), (11, 1, 20), (12, 8, 12)]
    return struct.pack("<I", 0xEF | sum((distance >> low) % 2**width << to for low, width, to in fields))


CALLS = {
    Layout.A32: lambda distance: struct.pack("<I", 0xEB000000 | distance // 4),
    Layout.MIPS: lambda distance: struct.pack(">I", 0x04110000 | distance // 4),
    Layout.MIPSEL: lambda distance: struct.pack("<I", 0x04110000 | distance // 4),
    Layout.RISCV: riscv_call,
    Layout.X86_64: lambda distance: b"\xe8" + struct.pack("<I", distance),
    Layout.I386: lambda distance: b"\xe8" + struct.pack("<I", distance),
}


@pytest.mark.parametrize("layout", CALLS, ids=repr)
def test_calls_of_one_function_cost_little_wherever_they_stand(layout):
    """No call repeats in either block, but those of the first have one target."""
    call = CALLS[layout]
    block = b"".join(call(0x9000 - n * len(call(0))) for n in range(800))
    varied = b"".join(call(0x9000 + 148 * n) for n in range(800))
    same, different = ArmlibCodec(grown(layout)).encode([block, varied], [4096, 4096], [NO_LIMIT] * 2)
    assert 2 * len(same) < len(different)


def test_the_most_nodes_take_under_16_mb():
    forest = load_forest(grown(Layout.A32, speed="quick"))
    assert forest.memory / forest.nodes * NODE_LIMIT <= 16e6


def test_trees_may_be_read_side_by_side():
    model, blocks = grown(Layout.THUMB), [tricky(Layout.THUMB, 1, 4096)]
    forest = Forest(model, lambda work, items, _: run_all(work, [[i] for i in reversed(items)], 4))
    assert round_trip(forest, blocks, [0]) == round_trip(load_forest(model), blocks, [0])


def test_malformed_models_are_refused():
    model = grown(Layout.A64, speed="quick")
    (nodes,) = struct.unpack_from("<I", model, 6)
    bad = [model[:size] for size in (0, 5, 20, len(model) - 1)] + [model + b"\0", b"\3" + model[1:]]
    bad += [b"\2" + model[1:], bytes([1, len(Layout)]) + model[2:]]
    bad += [
        model[:6] + struct.pack("<I", n) + model[10:]
        for n in (0, nodes - 1, nodes + 1, NODE_LIMIT, 2**32 - 1)
    ]
    # An empty stream reads as ones for ever: a tree without end.
    bad += [dump_model(Layout.A64, [Tree(b"", NODE_LIMIT // 8)] * 8)]
    for content in bad:
        with pytest.raises(CodecError, match="malformed armlib model"):
            ArmlibCodec(content)


@pytest.mark.parametrize("length", [-1, 4097])
def test_an_impossible_length_is_refused(length):
    with pytest.raises(CodecError, match="impossible block length"):
        ArmlibCodec(grown(Layout.A32)).decode([b"x"], [length], [0])
