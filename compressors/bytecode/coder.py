"""The bytecode coder behind the common interface."""

from collections.abc import Iterable, Mapping, Sequence
from typing import ClassVar

from ..coder import Codec, CodecError, Coder, Training
from ..support.packing import unpack
from ._kernel import MODEL_LIMIT, Engine, Scratch, is_class_block


class BytecodeCodec(Codec):
    def __init__(self, content: bytes) -> None:
        self._engine = Engine(content)

    def encode(
        self, blocks: Sequence[bytes], offsets: Sequence[int], limits: Sequence[int]
    ) -> list[bytes | None]:
        scratch = Scratch()
        return [
            self._engine.encode(scratch, block, limit) if is_class_block(block, offset == 0) else None
            for block, offset, limit in zip(map(bytes, blocks), offsets, limits, strict=True)
        ]

    def decode(
        self, payloads: Sequence[bytes], lengths: Sequence[int], offsets: Sequence[int]
    ) -> list[bytes]:
        scratch = Scratch()
        try:
            return [
                self._engine.decode(scratch, bytes(payload), length)
                for payload, length in zip(payloads, lengths, strict=True)
            ]
        except ValueError as error:
            raise CodecError(f"malformed bytecode stream: {error}") from error


class BytecodeCoder(Coder):
    id = 6
    name = "bytecode"
    decode_cost = 2500
    train_order = 30
    options: ClassVar[Mapping[str, Sequence[str]]] = {"heuristic": ("first", "second", "none")}

    def train(self, training: Training) -> Iterable[bytes]:
        starts = (block for block in training.blocks if block.offset == 0)
        classes = [block.file for block in starts if is_class_block(block.data, True)]
        if not classes:
            return []
        from .trainer import propose

        return [model.dump() for model in propose(training, classes)]

    def load(self, model: bytes) -> Codec:
        try:
            return BytecodeCodec(unpack(model, MODEL_LIMIT))
        except ValueError as error:
            raise CodecError(f"malformed bytecode model: {error}") from error
