import struct
import zlib

import pytest

from compressors import CodecError, Model, dump_models, load_models

MODELS = [Model(1, "zlib"), Model(300, "own", b"data")]


def test_the_bytes_are_those_documented():
    body = b"TNCMODEL" + struct.pack("<HHQ", 1, 2, 49) + b"\1\0\4\0\0\0\0zlib" + b"\x2c\1\3\4\0\0\0owndata"
    assert dump_models(MODELS) == body + struct.pack("<I", zlib.crc32(body))


def test_round_trip(sample_models):
    for models in ([], MODELS, sample_models):
        assert load_models(dump_models(models)) == models


def test_every_truncation_is_named():
    content = dump_models(MODELS)
    for size in range(1, len(content)):
        with pytest.raises(CodecError, match="truncated"):
            load_models(content[:size])


def test_every_flipped_bit_is_refused():
    content = dump_models(MODELS)
    for bit in range(8 * len(content)):
        damaged = bytearray(content)
        damaged[bit // 8] ^= 1 << bit % 8
        with pytest.raises(CodecError):
            load_models(bytes(damaged))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not a tncfs model file"),
        (b"\x7fELF" + bytes(60), "not a tncfs model file"),
        (b"TNCMODEL\2" + bytes(20), "version 2, newer than 1"),
        (dump_models(MODELS) + b"\0", "damaged"),
    ],
)
def test_other_files_are_named(content, message):
    with pytest.raises(CodecError, match=message):
        load_models(content)
