"""What can be set for one mount of a store."""

from dataclasses import dataclass

DEFAULT_FANOUT = 64


@dataclass(frozen=True)
class Settings:
    tnc_cache: int = 16384  # index nodes in RAM
    tnc_shrink: int = 25  # percent of them that go when the cache is full
    replay_pages: int = 2100  # the most pages that a replay may have to read
    wandering: bool = False  # commit after every group, as an index without the TNC would
