from collections.abc import Sequence

class Corpus:
    def __init__(
        self, layout: int, blocks: Sequence[bytes], offsets: Sequence[int], room: int | None, least: float
    ) -> None: ...
    @property
    def pieces(self) -> list[int]: ...
    @property
    def units(self) -> int: ...
    @property
    def tree_count(self) -> int: ...
    def collect(self, numbers: Sequence[int], positions: Sequence[int]) -> Rows: ...

class Rows:
    def count(self, position: int) -> int: ...

def grow(
    parts: list[Rows],
    position: int,
    asked: int,
    boostable: int,
    nodes: int,
    price: float,
    caution: float,
    toll: float,
    portable: bool = False,
) -> tuple[bytes, int]: ...
