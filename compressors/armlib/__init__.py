"""ARMlib: decision trees predict each 4-bit token of a program, and a range coder spends bits accordingly.

Reading a model needs only `model`. Training sorts blocks by layout (`elf`, `sorting`) and grows trees for
each group (`training`). The kernels' sources read in this order: scanner.h, tokenizer.h and the tokenizers,
match.h, dictionary.h, predictors.h, steps.h, forest.h, walk.h, stream.h, treecode.h, load.h; then choose.h,
rows.h, fit.h, split.h, grow.h.
"""

from collections.abc import Iterable

from ..coder import Codec, Coder, Training
from .settings import OPTIONS


class ArmlibCoder(Coder):
    id = 3
    name = "armlib"
    decode_cost = 300
    # After the coders for one format: they would not pay beside ARMlib even where they beat it alone.
    train_order = 40
    options = OPTIONS

    def train(self, training: Training) -> Iterable[bytes]:
        from .training import train_models

        return train_models(training)

    def load(self, model: bytes) -> Codec:
        from .model import ArmlibCodec

        return ArmlibCodec(model)
