"""Trains a model: patterns from a sample of methods, then the entropy stage's dictionary and weights."""

import random
from collections.abc import Iterable, Sequence
from contextlib import suppress

from ..coder import SourceFile, Training
from ..mixing.dictionary import choose_dictionary
from ._kernel import BLOCK_LIMIT, Engine, is_class_block
from .classfile import BasicBlock, basic_blocks, read_methods
from .model import BytecodeModel, Pattern
from .patterns import Code, clustered_patterns, plain_patterns, rank
from .selection import select

# The samples bound the time of training, whatever the size of the tree.
_CODE_BYTES = 48 << 10
_CODE_FILES = 1000
_LARGEST_FILE = 256 << 10
_CANDIDATES = 200
_FITTING_BLOCKS = 600

# The weights alone take more than smaller classes can save.
_LEAST_BYTES = 8 << 10

# The entropy stage predicts the bytes of shorter patterns for less than their macros cost it.
_LEAST_GAIN = 3

# The dictionary is stored under a weaker coder than this one, and loading takes time for each byte of it.
_DICTIONARY_SHARE = 12
_DICTIONARY_BYTES = 384 << 10


def _sample_code(files: Iterable[SourceFile]) -> Code:
    blocks: list[BasicBlock] = []
    room = _CODE_BYTES
    for file in files:
        content = bytes(file.read(0, file.size)) if file.size <= _LARGEST_FILE else b""
        with suppress(ValueError):  # A malformed class teaches nothing, but its blocks are still coded.
            for method in read_methods(content):
                if len(method.code) <= _CODE_BYTES // 16:  # One huge initializer must not fill the sample.
                    blocks += basic_blocks(method)
                    room -= len(method.code)
        if room <= 0:
            break
    return Code(blocks)


def _choose_patterns(files: Iterable[SourceFile], heuristic: str, rng: random.Random) -> list[Pattern]:
    if heuristic == "none":
        return []
    code = _sample_code(files)
    ranked = rank(code, plain_patterns(code) + clustered_patterns(code, rng))
    return select([c for c in ranked if c.gain >= _LEAST_GAIN][:_CANDIDATES], heuristic).patterns


def propose(training: Training, classes: Sequence[int]) -> list[BytecodeModel]:
    """A model for the files with these indexes, unless they are too small to pay for one."""
    rng = random.Random(training.seed)
    # In a large tree, the sample may have a class's later blocks without its first.
    known = {*classes, *(i for i, file in enumerate(training.files) if file.name.endswith(b".class"))}
    blocks = [b.data for b in training.blocks if b.file in known and is_class_block(b.data, b.offset == 0)]
    total = int(sum(map(len, blocks)) * training.scale)
    if total < _LEAST_BYTES:
        return []
    files = [training.files[index] for index in rng.sample(classes, min(len(classes), _CODE_FILES))]
    patterns = _choose_patterns(files, training.options.get("heuristic", "second"), rng)
    training.progress(0.3)
    blocks = rng.sample(blocks, min(len(blocks), BLOCK_LIMIT))
    chosen = choose_dictionary(blocks, min(total // _DICTIONARY_SHARE, _DICTIONARY_BYTES))
    dictionary = [blocks[index] for index in chosen]
    training.progress(0.6)
    weights = Engine(BytecodeModel(patterns, dictionary, None).content()).fit(blocks[:_FITTING_BLOCKS])
    return [BytecodeModel(patterns, dictionary, weights)]
