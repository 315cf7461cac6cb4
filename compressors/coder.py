"""The interface that every coder implements, built in or plugged in."""

from dataclasses import dataclass

BLOCK_SIZE = 4096


class CodecError(Exception):
    """A model or a compressed stream is malformed, or its coder is not installed."""


@dataclass(frozen=True)
class Model:
    """One coder with its trained data (empty if it needs none). An image lists its models in slots."""

    coder_id: int
    coder_name: str
    data: bytes = b""
