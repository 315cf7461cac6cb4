import os
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from compressors import POLICIES, Chooser, CodecError, Model, Slot
from compressors.registry import find_coder
from compressors.support.parallel import IdleCores
from fsd.files.builder import slots_in_ram
from tests.compressors import samples
from tests.fuzz.mutation import any_block


@pytest.fixture(scope="module")
def blocks():
    """The sample's blocks, then splices, pieces and noise, on which the coders come close to each other."""
    data, offsets = samples.blocks_of(samples.files())
    rng, whole = random.Random(0), list(data)
    for _ in range(150):
        first, second = rng.sample(whole, 2)
        data.append((first[: 4 * rng.randrange(1024)] + second)[: rng.choice((9, 40, 300, 4096))])
    data += [any_block(rng, whole) for _ in range(60)] + [b"", b"\0", bytes(4096)]
    return data, offsets + [4096 * rng.randrange(9) for _ in data[len(offsets) :]]


def every_size(models, data, offsets):
    """For each block, its size in each slot when no coder is stopped early."""
    columns = [data]
    for model in models:
        columns.append(
            find_coder(model.coder_name).load(model.data).encode(data, offsets, [1 << 20] * len(data))
        )
    return [
        {slot: len(p) for slot, p in enumerate(row) if p is not None} for row in zip(*columns, strict=True)
    ]


def test_size_is_the_true_minimum(sample_models, blocks):
    chosen = Chooser(slots_in_ram(sample_models), "size").encode(*blocks)
    sizes = every_size(sample_models, *blocks)
    assert [len(payload) for _, payload in chosen] == [min(row.values()) for row in sizes]
    assert {slot for slot, _ in chosen} == set(range(len(sample_models) + 1))


def test_read_speed_charges_24_bytes_a_microsecond(sample_models, blocks):
    charges = [0] + [24 * find_coder(model.coder_name).decode_cost for model in sample_models]
    chosen = Chooser(slots_in_ram(sample_models), "read-speed").encode(*blocks)
    best = [min(size + charges[n] for n, size in row.items()) for row in every_size(sample_models, *blocks)]
    assert [len(payload) + charges[slot] for slot, payload in chosen] == best


def test_read_speed_gives_code_to_bitmask(sample_models):
    block = samples.files()["program"][4096:8192]
    for policy, name in (("size", "armlib"), ("read-speed", "bitmask")):
        [(slot, _)] = Chooser(slots_in_ram(sample_models), policy).encode([block], [4096])
        assert sample_models[slot - 1].coder_name == name


def test_fast_uses_plain_zstd_and_loads_no_model(sample_models, blocks):
    slots = [Slot(m.coder_id, m.coder_name, len(m.data), pytest.fail) for m in sample_models]
    used = {slot for slot, _ in Chooser(slots, "fast").encode(*blocks)}
    assert used == {0, 1 + sample_models.index(Model(2, "zstd"))}


@pytest.mark.parametrize("writer", POLICIES)
@pytest.mark.parametrize("reader", POLICIES)
def test_any_policy_reads_any_block(sample_models, blocks, writer, reader):
    data, offsets = blocks
    slots, payloads = zip(*Chooser(slots_in_ram(sample_models), writer).encode(data, offsets), strict=True)
    chooser = Chooser(slots_in_ram(sample_models), reader)
    assert chooser.decode(slots, payloads, list(map(len, data)), offsets) == data


def test_the_choice_depends_on_neither_batch_nor_thread(sample_models, blocks):
    together = Chooser(slots_in_ram(sample_models), "size").encode(*blocks)
    chooser = Chooser(slots_in_ram(sample_models), "size")
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda block, at: chooser.encode([block], [at])[0], *blocks)) == together


def test_a_reader_loads_only_the_models_that_it_needs_and_once(sample_models):
    block, loaded = samples.files()["program"][4096:8192], []
    [(slot, payload)] = Chooser(slots_in_ram(sample_models), "size").encode([block], [4096])
    slots = [
        Slot(m.coder_id, m.coder_name, len(m.data), lambda m=m: loaded.append(m.coder_name) or m.data)
        for m in sample_models
    ]
    chooser = Chooser(slots, "size")
    for _ in range(2):
        assert chooser.decode([slot], [payload], [4096], [4096]) == [block]
    assert loaded == ["armlib"]


@pytest.mark.parametrize("name", ["zstd", "armlib", "bitmask"])
def test_a_damaged_model_stops_its_own_reads_but_no_write(name, blocks):
    chooser = Chooser(slots_in_ram([Model(1, "zlib"), Model(find_coder(name).id, name, b"junk")]), "size")
    assert {slot for slot, _ in chooser.encode(*blocks)} == {0, 1}
    with pytest.raises(CodecError, match="malformed"):
        chooser.decode([2], [b"x"], [10], [0])


@pytest.mark.parametrize(
    ("slot", "payload", "length", "message"),
    [
        (0, b"abc", 4, "3 bytes instead of 4"),
        (0, bytes(4097), 4097, "impossible"),
        (1, b"\xff\xff", 10, "malformed zlib"),
        (2, b"\xff\xff", 10, "malformed zstd"),
        (3, b"", 10, "names slot 3"),
    ],
)
def test_bad_blocks_are_refused(slot, payload, length, message):
    chooser = Chooser(slots_in_ram([Model(1, "zlib"), Model(2, "zstd")]), "size")
    with pytest.raises(CodecError, match=message):
        chooser.decode([slot], [payload], [length], [0])


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="unknown policy 'tiny'; choose from size"):
        Chooser([], "tiny")
    with pytest.raises(ValueError, match="at most 4096"):
        Chooser([], "size").encode([bytes(4097)], [0])
    with pytest.raises(CodecError, match="'brotli' is not installed"):
        Chooser(slots_in_ram([Model(99, "brotli")]), "size")
    with pytest.raises(CodecError, match="'zlib' with id 7"):
        Chooser(slots_in_ram([Model(7, "zlib")]), "size")


def test_idle_cores_share_a_call_and_come_back_after_an_error(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0, 1, 2})
    cores, runs = IdleCores(), []
    with pytest.raises(ZeroDivisionError):
        cores.share(lambda run: 1 / (11 not in run), range(12), 4)
    cores.share(runs.append, range(100), 4)
    assert sorted(runs, key=min) == [range(33), range(33, 66), range(66, 100)]
    runs.clear()
    cores.share(runs.append, range(7), 4)
    assert runs == [range(7)]
