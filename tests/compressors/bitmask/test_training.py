import random
import subprocess
import sys

import pytest

from compressors import Block, Chooser, Slot, SourceFile, train
from compressors.bitmask import trainer
from compressors.bitmask._kernel import CODE_BITS, TAGS, Encoder, has_words, select
from compressors.bitmask.tags import fit_lengths
from tests.compressors.bitmask import twin
from tests.compressors.bitmask.samples import program, sample_files, to_bytes
from tests.fuzz.coders import split
from tests.fuzz.texts import prose

ALL = ["zlib", "zstd", "bitmask"]


def train_on(contents, **settings):
    files = [
        SourceFile(b"f", len(data), lambda at, size, data=data: data[at : at + size]) for data in contents
    ]
    return train(files, **settings)


def winners(contents, policy="size", **settings):
    """The coder that stores each block, after training as mkfs does."""
    models = train_on(contents, policy=policy, **settings)
    slots = [Slot(m.coder_id, m.coder_name, len(m.data), lambda m=m: m.data) for m in models]
    data, offsets, _ = zip(*split(contents), strict=True)
    names = ["none"] + [model.coder_name for model in models]
    return [names[slot] for slot, _ in Chooser(slots, policy).encode(data, offsets)]


def with_frequencies(frequencies):
    return [Block(to_bytes([word]), 0, 0) for word, count in frequencies.items() for _ in range(count)]


@pytest.mark.parametrize("masked", [0, 2, 8])
@pytest.mark.parametrize(("floor", "room"), [(1, 1000), (13, 1000), (13, 20)])
def test_selection_agrees_with_its_quadratic_twin(masked, floor, room):
    rng = random.Random(masked)
    blocks = [Block(to_bytes([rng.getrandbits(32) & 0x30103033 for _ in range(30)]), 0, 0) for _ in range(12)]
    entries = select(blocks, 12, masked, floor, room)
    assert len(entries) >= 20
    assert entries == twin.select(blocks, 12, masked, floor, room)


def test_mbsds_prefers_a_hub_and_passes_over_what_it_covers():
    """The paper's cases: a rare word among many rare ones (4) beats a frequent one's neighbour (3)."""
    frequent, neighbour, hub = 0x11111111, 0x11111112, 0x77777777
    spokes = {hub ^ 1 << 4 * nibble: 2 for nibble in range(8)}
    blocks = with_frequencies({frequent: 20, neighbour: 6, hub: 1, **spokes})
    assert select(blocks, 12, 0, 1, 2) == [frequent, neighbour]
    assert select(blocks, 12, 6, 1, 2) == [frequent, hub]


def test_mbsds_makes_smaller_payloads_where_words_cluster():
    blocks = split(sample_files().values())
    sizes = {
        way: sum(Encoder(*trainer.build_model(blocks, way)).survey(blocks)[0])
        for way in ("mbsds", "frequency")
    }
    assert sizes["mbsds"] < sizes["frequency"]


def test_words_are_told_from_text_and_noise():
    blocks = [program(0, 4096), prose(0, 4096), random.Random(0).randbytes(4096), b"a" * 4096, b""]
    assert list(map(has_words, blocks)) == list(map(twin.has_words, blocks)) == [True] + [False] * 4


def test_prefix_code_is_complete_and_bounded_under_skewed_use():
    uses = [2 ** (tag % 20) if tag < 80 else 0 for tag in range(TAGS)]
    lengths = [length for length in fit_lengths(uses) if length]
    assert max(lengths) == CODE_BITS
    assert sum(2.0**-length for length in lengths) == 1


@pytest.mark.parametrize("policy", ["size", "read-speed"])
@pytest.mark.parametrize("selection", ["mbsds", "frequency"])
def test_bitmask_wins_the_sample_files_and_pays(policy, selection):
    names = winners(list(sample_files().values()), policy, coders=ALL, options={"bitmask.select": selection})
    assert set(names) == {"bitmask"}


def test_the_option_selects_and_the_result_repeats():
    def model(**options):
        return train_on([program(1, 40_000)], coders=["bitmask"], options=options)

    assert model() == model(**{"bitmask.select": "mbsds"}) != model(**{"bitmask.select": "frequency"})


@pytest.mark.parametrize("content", [program(2, 50_001), prose(0, 50_000)], ids=["firmware", "text"])
def test_it_works_as_the_only_coder(content):
    assert set(winners([content], coders=["bitmask"])) == {"bitmask"}


@pytest.mark.parametrize("contents", [[], [bytes(5000)], [random.Random(0).randbytes(50_000)]], ids=len)
def test_nothing_to_learn_gives_no_model(contents):
    assert train_on(contents, coders=["bitmask"]) == []


def test_a_tree_without_code_is_not_trained_on(monkeypatch):
    monkeypatch.delattr(trainer, "build_model")
    assert set(winners([prose(0, 50_000)], coders=["zlib", "bitmask"])) == {"zlib"}


def test_importing_loads_no_numpy():
    script = "import sys, compressors.bitmask.trainer; sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
