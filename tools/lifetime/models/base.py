"""What a replay asks of a filesystem."""

from abc import ABC, abstractmethod
from collections import defaultdict

from ..files import File


class NoRoom(Exception):
    """The filesystem does not fit on the device, or the files do not fit in it."""


class Model(ABC):
    """A mounted filesystem that counts its erases.

    It starts with a tree of files, and is told of each operation once that tree shows the result. It never
    changes the tree itself. Any method may raise NoRoom.
    """

    calls_in_budget: int  # how many it replays in a few seconds
    capacity: int  # what `room` is with no files
    cache_seconds: float  # for which unsynced changes wait in RAM, and merge there

    def __init__(self) -> None:
        self.account = ""  # of the call in progress
        self.is_cramped = False  # whether a lack of room to set aside has forced a write-back
        # Bytes of flash that each account has filled, with its padding, but without the commits and the
        # garbage collection that all of them cause together.
        self.costs: dict[str, float] = defaultdict(float)

    @property
    @abstractmethod
    def erases(self) -> float:
        """The erase blocks that were filled so far. Each costs one erase before it is filled again."""

    @abstractmethod
    def room(self) -> int:
        """The bytes of flash that files may still take."""

    @abstractmethod
    def wait(self, seconds: float) -> None:
        """Time passes only here."""

    @abstractmethod
    def create(self, directory: File, name: bytes, file: File) -> None: ...

    @abstractmethod
    def link(self, directory: File, name: bytes, file: File) -> None: ...

    @abstractmethod
    def remove(self, directory: File, name: bytes, file: File) -> None: ...

    @abstractmethod
    def rename(
        self, directory: File, name: bytes, new_directory: File, new_name: bytes, replaced: File | None
    ) -> None: ...

    @abstractmethod
    def exchange(self, directory: File, name: bytes, other_directory: File, other_name: bytes) -> None: ...

    @abstractmethod
    def write(self, file: File, offset: int, data: bytes, old_size: int) -> None:
        """Within one block."""

    @abstractmethod
    def resize(self, file: File, old_size: int) -> None: ...

    @abstractmethod
    def set_attributes(self, file: File) -> None: ...

    @abstractmethod
    def set_xattr(self, file: File, name: bytes, value: bytes | None) -> None: ...

    @abstractmethod
    def fsync(self, file: File, data_only: bool) -> None: ...

    @abstractmethod
    def sync(self) -> None: ...

    @abstractmethod
    def write_back(self, file: File) -> None:
        """Write what the cache holds of this file, as its timer would."""
