from collections.abc import Iterable, Sequence

WEIGHT_BYTES: int
DICTIONARY_LIMIT: int
MACRO_LIMIT: int
PATTERN_LIMIT: int

def is_class_block(block: bytes, first: bool) -> bool:
    """Whether the block looks like a part of a class file; `first` if it starts its file."""

class Scratch:
    """One thread's working memory."""

class Engine:
    """A loaded model. Raises ValueError for impossible parts. Without weights, the defaults are used."""

    def __init__(
        self, patterns: Sequence[Sequence[int | None]], dictionary: Sequence[bytes], weights: bytes | None
    ) -> None: ...
    def fit(self, blocks: Iterable[bytes]) -> bytes:
        """Train the weights further and return them. No other call may run meanwhile."""

    def encode(self, scratch: Scratch, block: bytes, limit: int) -> bytes | None:
        """The payload for any bytes, or None if it is longer than `limit`."""

    def decode(self, scratch: Scratch, payload: bytes, length: int) -> bytes: ...
    def tokens(self, block: bytes) -> bytes:
        """What the entropy stage is given for this block."""
