"""tncfs needs no model: the filesystem itself takes the operations, on a simulated chip."""

import errno
import math
import stat
from collections import Counter
from collections.abc import Callable
from functools import wraps
from typing import Concatenate, ParamSpec

from flashsim import Chip
from fsd.admin.ageing import age
from fsd.admin.inspection import state
from fsd.admin.making import Store, copy_volume, room_needed
from fsd.errors import FormatError
from fsd.files.filesystem import Filesystem
from fsd.files.namespace import EXCHANGE

from ..device import Device
from ..files import File
from .base import Model, NoRoom

_P = ParamSpec("_P")

_FLUSH_DELAY = 2.5  # seconds from a change until the daemon puts it on flash
_IDLE_DELAY = 0.5  # without a change, before the daemon does upkeep ahead of need
_CHANGE_WEIGHT = 40  # bytes that an operation counts for beside its data, when files share a page


def _operation(method: Callable[Concatenate["Tncfs", _P], None]) -> Callable[Concatenate["Tncfs", _P], None]:
    @wraps(method)
    def noted(self: "Tncfs", /, *args: _P.args, **kwargs: _P.kwargs) -> None:
        try:
            method(self, *args, **kwargs)
        except OSError as error:
            if error.errno == errno.ENOSPC:
                raise NoRoom from None
            raise
        self.note_change()

    return noted


class Tncfs(Model):
    """It holds the whole starting volume, with the coders and models that it has."""

    calls_in_budget = 36_000
    cache_seconds = _FLUSH_DELAY

    def __init__(self, device: Device, start: Store) -> None:
        super().__init__()
        self._chip = Chip.in_memory(device.geometry)
        try:
            store = Store.format(self._chip, state(start).fanout, [])
        except FormatError:
            raise NoRoom from None
        if room_needed(start, device.geometry.erase_size) > store.capacity:
            raise NoRoom
        copy_volume(start, store)
        self._fs = Filesystem.open(self._chip)
        self.capacity = store.capacity
        # Static data is moved too seldom for a replay to see it, so its cost is added.
        self._levelling = 1 + (1 - self.room() / device.geometry.size) / age(self._fs.store)
        self._now = 0.0
        self._flush_due = math.inf
        self._unpaid: Counter[str] = Counter()  # the accounts' weights since the last flush
        self._paid_pages = self._chip.programs

    @property
    def erases(self) -> float:
        return self._chip.programs / self._chip.geometry.pages_per_block * self._levelling

    def room(self) -> int:
        return self._fs.writeback.free

    def note_change(self) -> None:
        self._unpaid[self.account] += _CHANGE_WEIGHT
        self._flush_due = min(self._flush_due, self._now + _FLUSH_DELAY)

    def wait(self, seconds: float) -> None:
        self._now += seconds
        if self._flush_due <= self._now:
            self.sync()
        if self._flush_due == math.inf and seconds >= _IDLE_DELAY:
            while self._fs.store.tidy():
                pass
            self._paid_pages = self._chip.programs

    @_operation
    def create(self, directory: File, name: bytes, file: File) -> None:
        file.number = self._fs.names.create(directory.number, name, file.mode, target=file.target).number

    @_operation
    def link(self, directory: File, name: bytes, file: File) -> None:
        self._fs.names.link(file.number, directory.number, name)

    @_operation
    def remove(self, directory: File, name: bytes, file: File) -> None:
        self._fs.names.remove(directory.number, name, is_directory=stat.S_ISDIR(file.mode))

    @_operation
    def rename(
        self, directory: File, name: bytes, new_directory: File, new_name: bytes, replaced: File | None
    ) -> None:
        self._fs.names.rename(directory.number, name, new_directory.number, new_name)

    @_operation
    def exchange(self, directory: File, name: bytes, other_directory: File, other_name: bytes) -> None:
        self._fs.names.rename(directory.number, name, other_directory.number, other_name, EXCHANGE)

    @_operation
    def write(self, file: File, offset: int, data: bytes, old_size: int) -> None:
        self._fs.write(file.number, offset, data)
        self._unpaid[self.account] += len(data)

    @_operation
    def resize(self, file: File, old_size: int) -> None:
        self._fs.update(file.number, size=file.size)

    @_operation
    def set_attributes(self, file: File) -> None:
        self._fs.update(file.number)

    @_operation
    def set_xattr(self, file: File, name: bytes, value: bytes | None) -> None:
        if value is not None or name in self._fs.xattrs(file.number):
            self._fs.set_xattr(file.number, name, value)

    def fsync(self, file: File, data_only: bool) -> None:
        self.sync()

    def write_back(self, file: File) -> None:
        if self._flush_due < math.inf:
            self.sync()

    def sync(self) -> None:
        self._flush_due = math.inf
        self._fs.writeback.sync()
        spent = (self._chip.programs - self._paid_pages) * self._chip.geometry.page_size
        self._paid_pages = self._chip.programs
        whole = self._unpaid.total()
        for account, weight in self._unpaid.items():
            self.costs[account] += spent * weight / whole
        self._unpaid.clear()
