from collections.abc import Iterable

WEIGHT_BYTES: int
BLOCK_LIMIT: int
MODEL_LIMIT: int
MACRO_LIMIT: int
PATTERN_LIMIT: int

def is_class_block(block: bytes, first: bool) -> bool:
    """Whether the block looks like a part of a class file; `first` if it starts its file."""

class Scratch:
    """One thread's working memory."""

class Engine:
    """Takes an unpacked model. Raises ValueError if that or a payload is malformed."""

    def __init__(self, content: bytes) -> None: ...
    def fit(self, blocks: Iterable[bytes]) -> bytes:
        """Train the weights further and return them. No other call may run meanwhile."""

    def encode(self, scratch: Scratch, block: bytes, limit: int) -> bytes | None:
        """The payload for any bytes, or None if it is longer than `limit`."""

    def decode(self, scratch: Scratch, payload: bytes, length: int) -> bytes: ...
    def tokens(self, block: bytes) -> bytes:
        """What the entropy stage is given for this block."""
