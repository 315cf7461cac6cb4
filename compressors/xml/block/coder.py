"""The XML coder behind the common interface."""

from collections.abc import Iterable, Sequence

from ...coder import Codec, Coder, Training
from ...support.packing import unpack
from ._kernel import MAX_MODEL, Kernel, is_markup

_BEFORE_MARKUP = b"\xef\xbb\xbf \t\r\n"


class XmlCodec(Codec):
    def __init__(self, model: bytes) -> None:
        self._kernel = Kernel(unpack(model, MAX_MODEL))

    def encode(
        self, blocks: Sequence[bytes], offsets: Sequence[int], limits: Sequence[int]
    ) -> list[bytes | None]:
        return [
            self._kernel.encode(block, limit) if limit >= 0 and is_markup(block) else None
            for block, limit in zip(map(bytes, blocks), limits, strict=True)
        ]

    def decode(
        self, payloads: Sequence[bytes], lengths: Sequence[int], offsets: Sequence[int]
    ) -> list[bytes]:
        return [self._kernel.decode(bytes(payload), n) for payload, n in zip(payloads, lengths, strict=True)]


class XmlCoder(Coder):
    id = 5
    name = "xml"
    decode_cost = 1000
    train_order = 35

    def train(self, training: Training) -> Iterable[bytes]:
        blocks = [block for block in training.blocks if is_markup(block.data)]
        numbers = {block.file for block in blocks}
        documents = {n for n in numbers if training.files[n].read(0, 64).lstrip(_BEFORE_MARKUP)[:1] == b"<"}
        if not documents:
            return ()
        from .trainer import propose

        return [model.dump() for model in propose(training, [b for b in blocks if b.file in documents])]

    def load(self, model: bytes) -> Codec:
        return XmlCodec(model)
