"""The file that `tncfs train` writes, damaged and then given a valid size and checksum again."""

import struct
import zlib
from contextlib import suppress

from hypothesis import given, settings
from hypothesis import strategies as st

from compressors import CodecError, Model, dump_models, load_models
from tests.fuzz.mutation import mutate

MODELS = [Model(1, "zlib"), Model(2, "zstd", b"dictionary" * 3), Model(4, "bitmask", bytes(range(40)))]
FILES = [dump_models(MODELS[:count]) for count in range(len(MODELS) + 1)]
SIZE_AT = 12


def seal(body):
    body = bytearray(body.ljust(SIZE_AT + 8, b"\0"))
    struct.pack_into("<Q", body, SIZE_AT, len(body) + 4)
    return bytes(body) + struct.pack("<I", zlib.crc32(body))


assert all(seal(file[:-4]) == file for file in FILES), "seal() no longer matches the format"


@settings(database=None, deadline=None)
@given(st.lists(st.builds(Model, st.integers(1, 65535), st.text(max_size=30), st.binary()), max_size=6))
def round_trip(models):
    assert load_models(dump_models(models)) == models


def run(rng):
    if rng.randrange(20) == 0:
        round_trip.hypothesis.fuzz_one_input(rng.randbytes(2000))
    file = rng.choice(FILES)
    for content in (mutate(rng, file, FILES), seal(mutate(rng, file[:-4], FILES))):
        with suppress(CodecError):
            assert sum(len(model.data) for model in load_models(content)) < len(content)
