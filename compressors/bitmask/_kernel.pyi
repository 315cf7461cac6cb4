from collections.abc import Sequence

from ..coder import Block

CODE_BITS: int
TAGS: int
MAX_ENTRIES: int
MODEL_LIMIT: int
SMALL: int
LARGE: int
EARLIER: int
RUN: int
RANGE_STARTS: list[int]
"""The first entry of the small dictionary and of each range of the large one."""
ESCAPE: int
"""The tag of an uncompressed word: the zero word with every nibble masked."""

def tag_exists(tag: int) -> bool: ...
def has_words(block: bytes) -> bool:
    """Whether the block looks like 32-bit code or a table."""

def select(blocks: Sequence[Block], exact: int, masked: int, floor: int, room: int) -> list[int]:
    """Up to `room` words, best first, that each save `floor` bits or more.

    A match saves `exact` bits, and a match through one mask `masked`: 0 selects by frequency alone.
    """

class Decoder:
    """Takes an unpacked model. Raises ValueError if that or a payload is malformed."""

    def __init__(self, content: bytes) -> None: ...
    def model(self) -> tuple[list[int], bytes]:
        """The entries, and each tag's code length."""

    def decode(
        self,
        payloads: Sequence[bytes],
        lengths: Sequence[int],
        offsets: Sequence[int],
        portable: bool = False,
    ) -> list[bytes]: ...

class Encoder:
    """`survey` also works with lengths that are only prices, and no prefix code."""

    def __init__(self, entries: list[int], lengths: bytes) -> None: ...
    def encode(self, block: bytes, offset: int, limit: int) -> bytes | None: ...
    def survey(self, blocks: Sequence[Block]) -> tuple[list[int], list[int], list[int]]:
        """Each block's payload size, each tag's uses and each entry's uses."""
