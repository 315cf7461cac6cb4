from collections.abc import Sequence

class Corpus:
    def __init__(self, layout: int, blocks: Sequence[bytes], offsets: Sequence[int]) -> None: ...
    @property
    def bytes_to_grow(self) -> int: ...
    def grow(
        self,
        place: int,
        asked: int,
        boostable: int,
        nodes: int,
        price: float,
        caution: float,
        toll: float,
        portable: bool = False,
    ) -> list[tuple[bytes, int]]: ...
