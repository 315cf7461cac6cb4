"""The bitmask coder's streams and models, and its trainer."""

import random

from compressors import Block
from compressors.bitmask.trainer import build_model
from tests.compressors.bitmask.samples import program, random_model, sample_files
from tests.fuzz.coders import CoderTarget, split, trained_models
from tests.fuzz.mutation import any_block

FILES = [program(0, 20_002), *sample_files().values()]
MODELS = trained_models("bitmask", FILES) + [random_model(random.Random(seed)).dump() for seed in range(6)]
BLOCKS = split([file[:9001] for file in FILES])

run_coder = CoderTarget("bitmask", MODELS, BLOCKS)


def run(rng):
    if rng.randrange(50):
        run_coder(rng)
    else:
        blocks = [Block(any_block(rng, [BLOCKS[0].data]), 0, 0) for _ in range(rng.randrange(6))]
        model = build_model(blocks, rng.choice(("frequency", "mbsds")))
        CoderTarget("bitmask", [model.dump()], BLOCKS[:1] + blocks)(rng)
