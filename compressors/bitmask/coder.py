"""The bitmask coder behind the common interface."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import ClassVar

from ..coder import Codec, CodecError, Coder, Training
from ..support.packing import unpack
from ._kernel import MODEL_LIMIT, Decoder, Encoder


class BitmaskCodec(Codec):
    def __init__(self, content: bytes) -> None:
        self._decoder = Decoder(content)

    @cached_property
    def _encoder(self) -> Encoder:
        """Its search tables take megabytes, which a reader never needs."""
        return Encoder(*self._decoder.model())

    def encode(
        self, blocks: Sequence[bytes], offsets: Sequence[int], limits: Sequence[int]
    ) -> list[bytes | None]:
        return [
            self._encoder.encode(bytes(block), offset, limit)
            for block, offset, limit in zip(blocks, offsets, limits, strict=True)
        ]

    def decode(
        self, payloads: Sequence[bytes], lengths: Sequence[int], offsets: Sequence[int]
    ) -> list[bytes]:
        try:
            return self._decoder.decode(payloads, lengths, offsets)
        except ValueError as error:
            raise CodecError(f"malformed bitmask stream: {error}") from error


class BitmaskCoder(Coder):
    id = 4
    name = "bitmask"
    decode_cost = 3
    train_order = 90
    options: ClassVar[Mapping[str, Sequence[str]]] = {"select": ("mbsds", "frequency")}

    def train(self, training: Training) -> Iterable[bytes]:
        from .trainer import propose

        return [model.dump() for model in propose(training, self)]

    def load(self, model: bytes) -> Codec:
        try:
            return BitmaskCodec(unpack(model, MODEL_LIMIT))
        except ValueError as error:
            raise CodecError(f"malformed bitmask model: {error}") from error
