"""The zstd coder, plain or with trained dictionaries.

A payload is the body of one compressed zstd block. The frame and block headers follow from its
length, so they are dropped and rebuilt. With several dictionaries, a first byte names the one used.
"""

from collections.abc import Iterable

from ..coder import Codec, Coder, Training
from .codec import DictionaryCodec, PlainCodec, load_dictionaries


class ZstdCoder(Coder):
    id = 2
    name = "zstd"
    decode_cost = 5
    needs_model = False
    train_order = 80

    def train(self, training: Training) -> Iterable[bytes]:
        from .trainer import train_model

        return train_model(training)

    def load(self, model: bytes) -> Codec:
        return DictionaryCodec(load_dictionaries(model)) if model else PlainCodec(3)

    def load_fast(self, model: bytes) -> Codec:
        return self.load(model) if model else PlainCodec(1)
