"""The bytecode coder's models and streams, its parser on any bytes, and the trainer's class file reader."""

from contextlib import suppress

from compressors.bytecode._kernel import MODEL_LIMIT, Engine, Scratch
from compressors.bytecode.classfile import basic_blocks, read_methods
from compressors.support.packing import unpack
from tests.compressors.bytecode.samples import class_file
from tests.fuzz.coders import CoderTarget, split, trained_models
from tests.fuzz.mutation import mutate

FILES = [class_file(seed, methods) for seed, methods in enumerate((1, 2, 3, 2, 1, 4, 2, 40))]
MODELS = trained_models("bytecode", FILES)
CODER = CoderTarget("bytecode", MODELS, split(FILES))
ENGINE = Engine(unpack(MODELS[0], MODEL_LIMIT))


def run(rng):
    kind, content = rng.randrange(4), rng.choice(FILES)
    if kind == 0:
        with suppress(ValueError):
            for method in read_methods(mutate(rng, content)):
                basic_blocks(method)
    elif kind == 1:
        CODER(rng)
    else:
        # The codec declines most damaged blocks, but a model's dictionary takes them to the parser.
        start, scratch = rng.choice((0, rng.randrange(len(content)))), Scratch()
        block = mutate(rng, content[start : start + 4096], FILES)[:4096]
        assert ENGINE.decode(scratch, ENGINE.encode(scratch, block, 1 << 20), len(block)) == block
