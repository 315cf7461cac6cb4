import pytest

from compressors import Chooser, Model, SourceFile, train
from compressors.registry import find_coder
from compressors.training.ledger import Ledger
from compressors.training.sampling import distinct_files, draw_sample
from fsd.files.builder import slots_in_ram
from tests.compressors import samples
from tests.compressors.samples import blocks_of, noise, sources

PLAIN = [Model(1, "zlib"), Model(2, "zstd")]


def stored_size(models, contents):
    chosen = Chooser(slots_in_ram(models), "size").encode(*blocks_of(contents))
    return sum(len(payload) for _, payload in chosen) + sum(len(model.data) for model in models)


def test_the_samples_keep_a_model_of_each_coder_and_each_wins(sample_models):
    assert {model.coder_name for model in sample_models if model.data} == {"armlib", "bitmask", "zstd"}
    chosen = Chooser(slots_in_ram(sample_models), "size").encode(*blocks_of(samples.files()))
    winners = {sample_models[slot - 1] for slot, _ in chosen if slot}
    assert winners >= {Model(1, "zlib"), *(model for model in sample_models if model.data)}


def test_every_model_that_is_kept_pays(sample_models):
    contents = samples.files()
    for model in sample_models[len(PLAIN) :]:
        others = [other for other in sample_models if other is not model]
        assert stored_size(sample_models, contents) < stored_size(others, contents)


@pytest.mark.parametrize(
    "contents",
    [
        {},
        {"empty": b"", "tiny": b"x", "holes": bytes(50_000)},
        {"noise": noise("a", 200_000)},
        {"little code": samples.elf(samples.a32_code("a", 400))},
        {"program of noise": samples.elf(noise("b", 100_000))},
        {f"copy {n}": samples.notice("a", 20) for n in range(50)},
    ],
    ids=lambda contents: next(iter(contents), "nothing"),
)
def test_no_model_is_kept_where_none_pays(contents):
    assert train(sources(contents)) == PLAIN


def test_a_model_is_dropped_once_a_later_one_takes_its_blocks():
    def program(code):
        return sources({"program": samples.elf(code)})

    code, armlib = samples.a32_code("a", 40_000), find_coder("armlib")
    poor, good = (train(program(part), coders=["armlib"])[0] for part in (code[:16384], code))
    ledger = Ledger(draw_sample(program(code), 0), "size", 1)
    ledger.offer(armlib, poor.data)
    assert ledger.models() == [poor]
    ledger.offer(armlib, good.data)
    ledger.settle()
    assert len(ledger.models()) == 1


@pytest.mark.parametrize("jobs", [2, 5])
def test_the_result_does_not_depend_on_jobs(sample_models, jobs):
    assert train(sources(samples.files()), jobs=jobs) == sample_models


def test_policies_train_only_what_they_can_use():
    files = sources(samples.files())
    assert train(files, policy="fast") == PLAIN
    assert {m.coder_name for m in train(files, policy="read-speed") if m.data} == {"zstd", "bitmask"}


def test_only_the_named_coders_are_used():
    files = sources(samples.files())
    assert train(files, coders=[]) == []
    assert {model.coder_name for model in train(files, coders=["armlib", "zlib"])} == {"zlib", "armlib"}


def test_progress_rises_to_one():
    shares = []
    train(sources(samples.files()), progress=shares.append)
    assert shares == sorted(shares) and shares[0] > 0 and shares[-1] == 1 and len(set(shares)) > 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"coders": ["lzo"]}, "unknown coder 'lzo'; choose from zlib, zstd"),
        ({"policy": "best"}, "unknown policy"),
        (
            {"options": {"armlib.colour": "red"}},
            "unknown coder option 'armlib.colour'; choose from armlib.isa",
        ),
        ({"options": {"isa": "a32"}}, "unknown coder option 'isa'"),
        ({"options": {"armlib.isa": "vax"}}, "armlib.isa cannot be 'vax'; choose from auto, a32"),
        ({"options": {"armlib.isa": "a32"}, "coders": ["zlib"]}, "needs the coder armlib"),
    ],
)
def test_bad_settings_are_refused_before_any_file_is_read(arguments, message):
    with pytest.raises(ValueError, match=message):
        train([SourceFile(b"f", 9000, pytest.fail)], **arguments)


def test_identical_files_count_once():
    same = noise("same", 9000)
    contents = {"a": same, "b": same[:-1] + b"!", "c": same, "d": b"!" + same[1:], "tiny": b"x" * 100}
    assert [file.name for file in distinct_files(sources(contents))] == [b"a", b"b", b"d"]


def test_a_huge_tree_is_sampled_evenly_and_little_of_it_is_read():
    reads = []
    files = [
        SourceFile(b"%d" % n, 1 << 36, lambda at, size: reads.append(at) or b"x" * size) for n in range(4)
    ]
    sample = draw_sample(files, 0, limit=400)
    assert [block.file for block in sample.blocks] == sorted([0, 1, 2, 3] * 100)
    assert len(reads) == 450 and sample.scale == (1 << 26) / 400
    assert len(sample.blocks) + len(sample.held_out) * sample.held_out_weight == pytest.approx(1 << 26)


def test_standings_are_the_choosers_in_whatever_order_they_are_read(sample_models):
    sample = draw_sample(sources(samples.files()), 0)
    data, offsets, _ = zip(*sample.blocks, strict=True)
    chosen = Chooser(slots_in_ram(sample_models), "size").encode(data, offsets)
    for order in (range(len(data)), reversed(range(len(data)))):
        ledger = Ledger(sample, "size", 2)
        for model in sample_models:
            ledger.offer(find_coder(model.coder_name), model.data)
        standings = ledger.standings()
        assert all(standings.sizes[i] == len(chosen[i][1]) for i in order)
        assert list(standings.winners) == [
            sample_models[n - 1].coder_name if n else "none" for n, _ in chosen
        ]
        assert standings.sizes[-2:] == [len(payload) for _, payload in chosen[-2:]]
