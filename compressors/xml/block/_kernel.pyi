from collections.abc import Sequence

MAX_PHRASES: int
MAX_RULES: int
MAX_DICTIONARY: int
WEIGHT_BYTES: int

def is_markup(block: bytes) -> bool: ...

class Kernel:
    def __init__(
        self,
        phrases: Sequence[bytes],
        rules: Sequence[tuple[bytes, bytes, int, bytes]],
        dictionary: Sequence[bytes],
        weights: bytes | None,
    ) -> None: ...
    def train(self, block: bytes) -> None: ...
    def weights(self) -> bytes: ...
    def encode(self, block: bytes, limit: int) -> bytes | None: ...
    def decode(self, payload: bytes, length: int) -> bytes: ...
