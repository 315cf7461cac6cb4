MODEL_LIMIT: int
HEADER_BYTES: int

def split_dictionaries(content: bytes) -> list[bytes]:
    """The dictionaries of an unpacked model, or CodecError."""

def framed(payload: bytes, count: int) -> tuple[int, bytes]:
    """The dictionary's number and the frame, for a payload of a model with `count` dictionaries."""
