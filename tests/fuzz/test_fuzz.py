"""A quick slice of every target, without the sanitizers, and proof that failures are noticed."""

import random

import pytest

from compressors import Block, CodecError
from compressors.deflate import ZlibCodec
from tests.fuzz.coders import CoderTarget
from tests.fuzz.runner import Campaign, fuzz, target_names
from tests.fuzz.sanitizer import kernels_for


@pytest.mark.parametrize("name", target_names())
def test_target_survives_a_seeded_slice(name):
    outcome = fuzz(name, Campaign(cases=300))
    assert outcome.failure is None, f"{outcome.failure} in case {outcome.case}\n{outcome.output}"
    assert outcome.cases == 300


@pytest.mark.parametrize(
    ("fault", "failure"),
    [
        ("[][0]", "exception"),
        ("os.abort()", "crash"),
        ("os._exit(0)", "crash"),
        ("time.sleep(60)", "hang"),
        ("bytearray(1 << 30)", "unbounded allocation"),
    ],
)
def test_planted_fault_is_named_and_its_case_reproduces_it(tmp_path, fault, failure):
    target = tmp_path / "planted.py"
    target.write_text(f"import os, time\ndef run(rng):\n    if rng.randrange(40) == 0:\n        {fault}\n")
    campaign = Campaign(seed=3, cases=1000, hang_seconds=1 if failure == "hang" else 20)
    outcome = fuzz(str(target), campaign)
    assert outcome.failure == failure
    assert outcome.case == outcome.cases > 0
    assert fuzz(str(target), campaign._replace(first=outcome.case, cases=1)).failure == failure


def test_only_a_coders_own_target_narrows_the_sanitized_build():
    assert kernels_for(["xml", "armlib"]) == ["compressors/armlib/", "compressors/xml/"]
    for other in ("volume", "zlib", "mine.py"):
        assert kernels_for(["armlib", other]) == [""]


def leak_error(self, *arguments, decode=ZlibCodec.decode):
    try:
        return decode(self, *arguments)
    except CodecError:
        raise IndexError from None


def lose_odd_byte(self, *arguments, decode=ZlibCodec.decode):
    return [block[: len(block) & ~1] for block in decode(self, *arguments)]


@pytest.mark.parametrize(("decode", "error"), [(leak_error, IndexError), (lose_odd_byte, AssertionError)])
def test_coder_target_catches_a_faulty_codec(monkeypatch, decode, error):
    monkeypatch.setattr(ZlibCodec, "decode", decode)
    run = CoderTarget("zlib", [b""], [Block(b"flash " * 100, 0, 0)])
    with pytest.raises(error):
        for case in range(100):
            run(random.Random(case))
