"""Plays a recorded run again and again, by name, as the program would.

The replay keeps the files, and tells a model of each operation once the files show its result. A call is
left out if its file is missing in this run, or has been deleted.
"""

import os
import random
import stat
from collections import Counter, deque
from enum import Enum
from typing import NamedTuple

from fsd.files.records import BLOCK
from fsd.rounding import round_up

from ..crash.like.calls import Action, Naming, Sync
from ..crash.like.tree import TOP, Attributes, Resize, Write, Xattr
from .files import File
from .habits import Place, Series
from .models.base import Model
from .script import Script
from .sequel import sequel

THINNING = 10  # a change to the program keeps one in so many of its syncs, writes or runs
_KEPT_GROWTH = 256 << 10  # bytes; what grows is truncated beyond this, as log rotation would do
_KEPT_FILES = 200  # likewise for a series of names


class Change(Enum):
    """To the program, for one account."""

    FEWER_SYNCS = "syncs"
    GATHERED_APPENDS = "appends"
    FEWER_RUNS = "runs"


class _Name(NamedTuple):
    directory: File
    name: bytes


class Replay:
    """Runs of one script on one model. `root` must be the tree that the model was made with."""

    def __init__(self, script: Script, root: File, model: Model) -> None:
        self.runs = 0
        self.prunes = True  # whether what grows is truncated
        self._script = script
        self._habits = script.habits
        self._root = root
        self._model = model
        self._random = random.Random(0)
        self._kept = min(_KEPT_GROWTH, model.room() // 8 // max(1, len(self._habits.growing)))
        self._queues = [deque([*series.removed, *series.waiting]) for series in self._habits.series]
        self._sequels = {file: sequel(script, file) for file in self._habits.growing}
        self._change: tuple[str, Change] | None = None
        self._counts: Counter[int | None] = Counter()  # of the calls that the change thins out, by file
        self._gathered: dict[File, bytes] = {}
        # For the run in progress, by the recording's numbers:
        self._files: dict[int, File] = {}
        self._aliases: dict[Place, bytes] = {}
        self._shifts: dict[int, int] = {}  # how much longer a file is than the recording found it
        self._turns: dict[int, int] = {}  # by how many blocks its updates are moved

    def change(self, account: str, change: Change) -> None:
        """From the next run on. It replaces an earlier change."""
        self._change = account, change
        self._counts.clear()
        self._gathered.clear()

    def run(self) -> None:
        script = self._script
        self._find_files()
        changed = self._change[0] if self._change else None
        for call, account, pause in zip(
            script.run.calls, script.accounts.of_call, script.pauses, strict=False
        ):
            if pause:
                self._model.wait(pause)
            self._model.account = account
            if account != changed or not self._is_thinned(call.action):
                self._perform(call.action)
        self._model.wait(script.idle)
        self.runs += 1
        for series, queue in zip(self._habits.series, self._queues, strict=True):
            self._enqueue(series, queue)

    def scatter(self, blocks: int) -> None:
        """Rewrite so many random blocks of the scattered files. It ages the chip sooner than runs do."""
        self._find_files()
        files = [self._files[file] for file in sorted(self._habits.scattered) if file in self._files]
        spots = [(file, index) for file in files for index in file.blocks]
        for count, (file, index) in enumerate(self._random.choices(spots, k=blocks if spots else 0)):
            self._model.write(file, index * BLOCK, file.blocks[index], file.size)
            if count % 64 == 0:
                self._model.fsync(file, data_only=True)

    def append_at_once(self, runs: int) -> None:
        """Add to each growing file what so many runs would."""
        self._find_files()
        for number, supply in self._sequels.items():
            place = self._habits.created_at.get(number)
            file = self._file_at(place) if place else self._files.get(number)
            if file:
                end = file.size + runs * self._habits.appended[number]
                while file.size < end:
                    self._write(file, file.size, supply.take(min(BLOCK - file.size % BLOCK, end - file.size)))

    # Between two runs

    def _file_at(self, place: Place) -> File | None:
        """Below directories that the run finds, or makes if they are missing."""
        number, name = place
        created_at = self._habits.created_at.get(number)
        directory = self._file_at(created_at) if created_at else self._files.get(number)
        return directory.entries.get(name) if directory else None

    def _find_files(self) -> None:
        self._files = {TOP: self._root}
        self._aliases = {}
        self._shifts = {}
        self._turns = {}
        for series, queue in zip(self._habits.series, self._queues, strict=True):
            for name, oldest in zip(series.removed, queue, strict=False):
                self._aliases[series.directory, name] = oldest
            for name in series.made:
                self._aliases[series.directory, name] = b"%s~%x" % (name[:240], self.runs)
        directories = [TOP]
        for directory in directories:
            for name, number in self._script.run.start[directory].entries.items():
                file = self._files[directory].entries.get(self._aliases.get((directory, name), name))
                if file and number not in self._files:
                    self._reopen(number, file)
                    directories.append(number)

    def _reopen(self, number: int, file: File) -> None:
        """This run finds the file in the place of the recording's."""
        self._files[number] = file
        file.account = self._script.accounts.of_file[number]
        recorded = self._script.run.start[number].size
        if self.prunes and number in self._sequels and file.size > recorded + self._kept + BLOCK:
            self._model.account = file.account
            self._model.write_back(file)  # it is the old data that would be deleted, not that in the cache
            self._resize(file, round_up(recorded + self._kept // 2, BLOCK))
        if self._habits.appended[number]:
            self._shifts[number] = file.size - recorded
        if number in self._habits.scattered:
            self._turns[number] = self._random.randrange(recorded // BLOCK)

    def _enqueue(self, series: Series, queue: deque[bytes]) -> None:
        if not (directory := self._files.get(series.directory)):
            return
        while queue and queue[0] not in directory.entries:
            queue.popleft()
        made = [self._aliases[series.directory, name] for name in series.made]
        made = [name for name in made if name in directory.entries]
        queue.extend(made)
        if self.prunes and made and len(series.made) > len(series.removed):
            size = sum(file.size for name in made for file in directory.entries[name].inodes()) // len(made)
            kept = max(len(series.made), min(_KEPT_FILES, self._kept // (size + 1)))
            while len(queue) > len(series.removed) + len(series.waiting) + kept:
                name = queue.popleft()
                if oldest := directory.entries.get(name):
                    for file in oldest.inodes():
                        self._model.write_back(file)  # on the device it would live long enough for that
                self._remove(_Name(directory, name))

    # A changed program

    def _is_thinned(self, action: Action) -> bool:
        """Whether the changed program leaves this call out, or puts it off."""
        assert self._change
        change = self._change[1]
        if change is Change.FEWER_RUNS:
            return self.runs % THINNING != 0
        if change is Change.FEWER_SYNCS:
            return isinstance(action, Sync) and not self._is_due(None)
        if not (isinstance(action, Write) and (file := self._files.get(action.file))):
            return False
        self._gathered[file] = self._gathered.get(file, b"") + self._content(action)
        if self._is_due(action.file):
            self._write(file, file.size, self._gathered.pop(file))
        return True

    def _is_due(self, counter: int | None) -> bool:
        self._counts[counter] += 1
        return self._counts[counter] % THINNING == 0

    # The calls

    def _perform(self, action: Action) -> None:
        if isinstance(action, Naming):
            self._name(action)
        elif action.file is None:
            self._model.sync()
        elif (file := self._files.get(action.file)) and file.links:
            match action:
                case Write():
                    self._write(file, self._offset(action), self._content(action))
                case Sync():
                    self._model.fsync(file, action.data_only)
                case Resize(number, size):
                    if size <= self._script.run.start[number].size:
                        self._shifts.pop(number, None)
                    self._resize(file, max(0, size + self._shifts.get(number, 0)))
                case Attributes():
                    self._model.set_attributes(file)
                case Xattr(_, name, value):
                    self._model.set_xattr(file, name, value)

    def _offset(self, write: Write) -> int:
        recorded = self._script.run.start[write.file].size
        if write.offset + len(write.data) > recorded:
            return max(0, write.offset + self._shifts.get(write.file, 0))
        if write.file in self._turns:
            return (write.offset + self._turns[write.file] * BLOCK) % (recorded - recorded % BLOCK)
        return write.offset

    def _content(self, write: Write) -> bytes:
        is_append = write.offset >= self._script.run.start[write.file].size
        if is_append and write.file in self._sequels:
            return self._sequels[write.file].take(len(write.data))
        return write.data

    def _write(self, file: File, offset: int, data: bytes) -> None:
        while data:
            piece = data[: BLOCK - offset % BLOCK]
            old_size = file.size
            file.write(offset, piece)
            self._model.write(file, offset, piece, old_size)
            offset += len(piece)
            data = data[len(piece) :]

    def _resize(self, file: File, size: int) -> None:
        old_size = file.size
        file.resize(size)
        self._model.resize(file, old_size)

    def _name(self, naming: Naming) -> None:
        names = []
        for directory, name, _ in naming.binds:
            if directory not in self._files:
                return
            names.append(_Name(self._files[directory], self._aliases.get((directory, name), name)))
        if naming.verb == "create":
            self._create(naming.file, names[0])
        elif naming.verb == "remove":
            self._remove(names[0])
        elif naming.verb == "link":
            self._link(naming.file, names[0])
        else:
            self._rename(names[1], names[0], exchanges=naming.verb == "exchange")

    def _create(self, number: int, at: _Name) -> None:
        """If an earlier run has left the file, the program opens that one, with the same flags."""
        recorded = self._script.run.start[number]
        mode = recorded.attributes["mode"]
        old = at.directory.entries.get(at.name)
        if old and stat.S_IFMT(old.mode) == stat.S_IFMT(mode) and not recorded.target:
            if recorded.open_flags & (os.O_TRUNC | os.O_EXCL):
                self._resize(old, 0)
            self._reopen(number, old)
            if not recorded.open_flags & os.O_APPEND:
                self._shifts.pop(number, None)
            return
        self._remove(at)
        file = File(mode, target=recorded.target, account=self._script.accounts.of_file[number])
        self._files[number] = at.directory.entries[at.name] = file
        self._model.create(*at, file)

    def _link(self, number: int, at: _Name) -> None:
        file = self._files.get(number)
        if file and file.links and at.directory.entries.get(at.name) is not file:
            self._remove(at)
            file.links += 1
            at.directory.entries[at.name] = file
            self._model.link(*at, file)

    def _remove(self, at: _Name) -> None:
        if file := at.directory.entries.get(at.name):
            for name in list(file.entries):
                self._remove(_Name(file, name))
            del at.directory.entries[at.name]
            file.links -= 1
            self._model.remove(*at, file)

    def _rename(self, old: _Name, new: _Name, *, exchanges: bool) -> None:
        file = old.directory.entries.get(old.name)
        other = new.directory.entries.get(new.name)
        if file is None or file is other:
            return
        if exchanges and other:
            old.directory.entries[old.name] = other
            new.directory.entries[new.name] = file
            self._model.exchange(*old, *new)
            return
        if other:
            for name in list(other.entries):
                self._remove(_Name(other, name))
            other.links -= 1
        new.directory.entries[new.name] = old.directory.entries.pop(old.name)
        self._model.rename(*old, *new, other)
