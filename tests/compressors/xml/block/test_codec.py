import random
import zlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from compressors import CodecError, SourceFile, train
from compressors.support.packing import pack, unpack
from compressors.xml.block import XmlCoder
from compressors.xml.block._kernel import Kernel
from compressors.xml.block.model import CONSTANT, PARENT, PREVIOUS, SIBLING, BlockRule, XmlModel
from tests.compressors.samples import noise, sources
from tests.compressors.xml.block import twin
from tests.compressors.xml.block.samples import board, files
from tests.compressors.xml.scan.documents import awkward, random_document
from tests.fuzz.coders import trained_models

UNSEEN = board("delta", 30)


@pytest.fixture(scope="module")
def stored():
    return trained_models("xml", list(files().values()))[0]


def test_default_training_keeps_the_model():
    assert [model.coder_name for model in train(sources(files())) if model.data] == ["xml"]


def test_other_files_train_nothing_and_are_not_read_again():
    reads = []

    def read(at, size):
        reads.append(at)
        return (b'#include <stdio.h>\nx="1" > y; a->b = c < d;\n' * 400)[at : at + size]

    assert not [m for m in train([SourceFile(b"a.xml", 16384, read)], coders=["xml"]) if m.data]
    assert reads == [0, 4096, 8192, 12288]


def test_rules_are_learned_from_earlier_attributes_only(stored):
    assert set(twin.read_model(stored).rules) >= {
        (b"device", b"label", SIBLING, b"name"),
        (b"device", b"status", CONSTANT, b"okay"),
        (b"register", b"owner", PARENT, b"name"),
        (b"register", b"clock", PREVIOUS, b"clock"),
    }
    assert (b"device", b"name") not in [rule[:2] for rule in twin.read_model(stored).rules]


def test_predicted_values_and_end_tags_are_left_out():
    rules = [BlockRule(b"a", b"y", SIBLING, b"x"), BlockRule(b"b", b"z", PARENT, b"x")]
    model = XmlModel([b'<a x="', b'" y="'], rules, [], None)
    block = b'<a x="12" y="12"><b z="12"/><b z="123"/></a>\x01'
    assert twin.symbols(model, block) == b'\0\x0112\x02\xc0"><b z="\xc0"/><b z="123"/>\xc1\0\x01'


def test_the_kernel_agrees_with_its_twin(stored):
    model = twin.read_model(stored)
    filler = [b"<unused%d>" % number for number in range(300)]
    model = model._replace(
        phrases=[*model.phrases[:5], *filler, *model.phrases[5:]], dictionary=[model.dictionary[0][:1200]]
    )
    kernel = Kernel(model.content())
    blocks = [UNSEEN[at : at + 600] for at in (0, 101, 150, 1234)] + [awkward()[at:] for at in (0, 100)]
    for block in [
        *blocks,
        random_document(random.Random(1), 12)[4:],
        b"<a>" * 70 + b"</a>" * 70 + noise("", 200),
    ]:
        assert twin.decode_symbols(model, kernel.encode(block, 8000), block) == twin.symbols(model, block)


def test_a_fragment_may_start_and_end_anywhere(stored):
    codec, text = XmlCoder().load(stored), UNSEEN[:300] + awkward() + UNSEEN[300:]
    blocks = [text[at : at + 500 + at % 97] for at in range(1000)]
    offsets = [0] * len(blocks)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: codec.encode(blocks, offsets, [4096] * len(blocks)), range(2))
    assert first == second
    assert codec.decode(first, list(map(len, blocks)), offsets) == blocks


def test_any_bytes_come_back(stored):
    kernel = Kernel(unpack(stored, 1 << 22))
    for block in (b"", b"<", bytes(4096), bytes(range(256)) * 16, noise("any", 3000), awkward("UTF-16")):
        assert kernel.decode(kernel.encode(block, 8192), len(block)) == block


def test_it_halves_deflate_on_unseen_blocks_and_keeps_to_its_limit(stored):
    codec, block = XmlCoder().load(stored), UNSEEN[4096:8192]
    (payload,) = codec.encode([block], [0], [4096])
    assert len(payload) < len(zlib.compress(block, 9)) / 2
    assert codec.encode([block] * 2, [0, 0], [len(payload), len(payload) - 1]) == [payload, None]


def test_other_blocks_are_declined(stored):
    blocks = [b"", b">", noise("x", 4096), b"plain text\n" * 300, b"if (a->b > c) f<int>(d);\n" * 100]
    assert XmlCoder().load(stored).encode(blocks, [0] * 5, [8192] * 5) == [None] * 5


def test_a_malformed_model_or_stream_is_refused(stored):
    content = unpack(stored, 1 << 22)
    for bad in (content[:-1], content + b"x", b"\2" + content[1:], content[:1] + b"\xff\xff" + content[3:]):
        with pytest.raises(CodecError):
            XmlCoder().load(pack(bad))
    codec = XmlCoder().load(stored)
    with pytest.raises(CodecError):
        codec.decode([b""], [4096], [0])
