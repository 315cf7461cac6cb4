from collections.abc import Callable, Sequence

TREE_COUNTS: tuple[int, ...]
NODE_LIMIT: int

class Forest:
    def __init__(self, model: bytes, share: Callable[..., None], portable: bool = False) -> None: ...
    @property
    def nodes(self) -> int: ...
    @property
    def memory(self) -> int: ...
    def encode(
        self, blocks: Sequence[bytes], offsets: Sequence[int], limits: Sequence[int]
    ) -> list[bytes | None]: ...
    def decode(
        self, payloads: Sequence[bytes], lengths: Sequence[int], offsets: Sequence[int]
    ) -> list[bytes]: ...
