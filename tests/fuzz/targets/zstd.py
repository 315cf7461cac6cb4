"""The zstd coder's streams and models, with no dictionary, one and several."""

from compressors.zstd.codec import dump_dictionaries, load_dictionaries
from tests.fuzz.coders import CoderTarget, split, trained_models
from tests.fuzz.texts import prose

FILES = [prose(seed, 50_000) for seed in range(2)]
DICTIONARIES = [load_dictionaries(trained_models("zstd", [file])[0])[0] for file in FILES]
MODELS = [b"", dump_dictionaries(DICTIONARIES[:1]), dump_dictionaries(DICTIONARIES)]

run = CoderTarget("zstd", MODELS, split([file[:9000] for file in FILES]))
