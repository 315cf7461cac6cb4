"""zlib and zstd: round trips, and the formats as docs/formats/compression.md gives them."""

import lzma
import random
import struct
import zlib

import pytest
import zstandard

from compressors import CodecError, train
from compressors.registry import find_coder
from compressors.support.packing import pack, unpack
from compressors.training.clustering import cluster_blocks
from compressors.zstd.codec import dump_dictionaries, load_dictionaries
from tests.compressors.samples import blocks_of, noise, notice, sources
from tests.fuzz.texts import prose

TEXT, OTHER = notice("text", 50), prose(0, 4096)
DICTIONARIES = [notice("dictionary", 200), prose(0, 20_000)]


def encode(name, model, block):
    return find_coder(name).load(model).encode([block], [0], [1 << 20])[0]


def unframed(body, dictionary=None):
    frame = bytes.fromhex("28b52ffd0058") + (len(body) * 8 + 5).to_bytes(3, "little") + body
    return zstandard.ZstdDecompressor(dictionary and zstandard.ZstdCompressionDict(dictionary)).decompress(
        frame, 4096
    )


@pytest.mark.parametrize(("name", "count"), [("zlib", 0), ("zstd", 0), ("zstd", 1), ("zstd", 2)])
def test_any_length_round_trips_or_is_declined(name, count):
    codec = find_coder(name).load(dump_dictionaries(DICTIONARIES[:count]) if count else b"")
    kinds = (TEXT, OTHER, noise("a", 4096), bytes(4096))
    blocks = [data[:size] for data in kinds for size in (*range(40), 1000, 4095, 4096)]
    payloads = codec.encode(blocks, [0] * len(blocks), [1 << 20] * len(blocks))
    coded = {block: payload for block, payload in zip(blocks, payloads, strict=True) if payload is not None}
    assert TEXT in coded
    assert codec.decode(list(coded.values()), list(map(len, coded)), [0] * len(coded)) == list(coded)


def test_payloads_are_those_documented():
    assert zlib.decompress(encode("zlib", b"", TEXT), -15) == TEXT
    assert unframed(encode("zstd", b"", TEXT)) == TEXT
    assert unframed(encode("zstd", dump_dictionaries(DICTIONARIES[:1]), TEXT), DICTIONARIES[0]) == TEXT
    for number, block in enumerate((TEXT, OTHER)):
        payload = encode("zstd", dump_dictionaries(DICTIONARIES), block)
        assert payload[0] == number and unframed(payload[1:], DICTIONARIES[number]) == block


def test_the_model_is_that_documented():
    model = dump_dictionaries([b"abc", b"de"])
    content = lzma.decompress(
        model[4:], lzma.FORMAT_RAW, filters=[{"id": lzma.FILTER_LZMA2, "dict_size": 4096}]
    )
    assert model[:4] == struct.pack("<I", 13) and content == b"\3\0\0\0abc\2\0\0\0de"


@pytest.mark.parametrize("content", [b"", b"\0\0\0\0", b"\5\0\0\0abc", b"\1\0\0\0ab", b"\1\0\0\0a" * 17])
def test_malformed_models_are_refused(content):
    with pytest.raises(CodecError, match="malformed zstd model"):
        load_dictionaries(pack(content))


def test_a_packed_model_cannot_outgrow_its_limit():
    bomb = pack(bytes(100_000))
    assert unpack(bomb, 100_000) == bytes(100_000)
    for packed in (bomb, struct.pack("<I", 10) + bomb[4:], bomb[:3]):
        with pytest.raises(CodecError):
            unpack(packed, 99_999)


def test_clusters_follow_byte_frequencies():
    blocks = [notice(str(n), 20) if n % 2 else prose(n, 1000) for n in range(20)]
    labels = cluster_blocks(blocks, 2, 0)
    assert len(set(labels[::2])) == len(set(labels[1::2])) == 1 and labels[0] != labels[1]
    assert cluster_blocks([TEXT] * 5, 3, 0) == [0] * 5


def test_unlike_files_get_a_dictionary_each_whatever_the_jobs():
    rng, lines = random.Random(0), prose(0, 30_000).upper().splitlines(True)
    contents = {f"a{n}": notice(str(n), 8) for n in range(450)}
    contents |= {f"b{n}": b"".join(rng.sample(lines, 20)) for n in range(450)}
    models = train(sources(contents), coders=["zstd"])
    assert models == train(sources(contents), coders=["zstd"], jobs=3)
    payloads = find_coder("zstd").load(models[1].data).encode(*blocks_of(contents), [4096] * 900)
    assert len(load_dictionaries(models[1].data)) == 2
    assert {payload[0] for payload in payloads[:450]}.isdisjoint(payload[0] for payload in payloads[450:])
