"""Guesses, from one run, how the next run will differ.

A run that is repeated to the letter would write the same offsets under the same names for ever. Real programs
append to their logs, make new names, and update other records each time. Each guess here is told to the user.
"""

import os
import re
import stat
from collections import Counter, defaultdict
from typing import NamedTuple

from fsd.files.records import BLOCK

from ..crash.like.calls import Naming, Run
from ..crash.like.tree import TOP, Resize, Write
from .files import File

Place = tuple[int, bytes]  # a directory of the recording, and a name in it

_NUMBER = re.compile(rb"(?<![a-z])[0-9a-f]{8,}(?:-[0-9a-f]{4,})*(?![a-z])|\d+")
_STAMP_DIGITS = 9  # a name with so many holds a time, such as 1700000000 or 20240131-1200
_SCATTERED_PLACES = 4  # SQLite touches up to three for one row: its header, a table and an index


class Series(NamedTuple):
    """Names in one directory that are new in each run, as in a spool. The oldest are removed first."""

    directory: int
    made: list[bytes]  # by a run, and left behind
    removed: list[bytes]  # by a run, which found them there
    waiting: list[bytes]  # there before the run, and not touched by it


def family(name: bytes) -> bytes:
    """The name with a star for each number in it."""
    return _NUMBER.sub(b"*", name)


class Habits:
    """What a recorded run does that carries over to the next. Files are numbered as in the recording."""

    def __init__(self, run: Run, root: File) -> None:
        self.before: dict[Place, int] = {
            (directory, name): file
            for directory, recorded in enumerate(run.start)
            for name, file in recorded.entries.items()
        }
        self.after = dict(self.before)
        self.created_at: dict[int, Place] = {}
        self.appended: Counter[int] = Counter()  # bytes behind the end that the file had before the run
        self._run = run
        self._truncated: set[int] = set()
        self._updated: dict[int, set[int]] = defaultdict(set)  # blocks that were overwritten
        self._follow_calls()
        self.series = self._find_series(root)
        self.new_names = {(series.directory, name) for series in self.series for name in series.made}
        self.growing = self._find_growing()
        self.scattered = {file for file in self._updated if self._is_scattered(file)}

    @property
    def growing_series(self) -> list[Series]:
        return [series for series in self.series if len(series.made) > len(series.removed)]

    @property
    def grows(self) -> bool:
        return bool(self.growing or self.growing_series)

    @property
    def rewritten(self) -> list[int]:
        """Files that the run made and left, and that later runs are taken to write again."""
        return [
            file
            for file, place in self.created_at.items()
            if stat.S_ISREG(self._run.start[file].attributes["mode"])
            and self.after.get(place) == file
            and place not in self.before
            and file not in self.growing
            and not self._is_new_each_run(place)
        ]

    @property
    def patched(self) -> list[int]:
        """Files of which the run overwrote a few blocks, and later runs are taken to overwrite the same."""
        explained = self.scattered | self._truncated
        return [
            file
            for file, blocks in self._updated.items()
            if len(blocks) < self._run.start[file].size // BLOCK and file not in explained
        ]

    @property
    def used_up(self) -> list[int]:
        """Files that the run removed, and that nothing puts back for the next."""
        refilled = {(series.directory, name) for series in self.series for name in series.removed}
        gone = self.before.keys() - self.after.keys() - refilled
        return [self.before[place] for place in sorted(gone)]

    def _follow_calls(self) -> None:
        for call in self._run.calls:
            match call.action:
                case Naming(verb, file, binds):
                    if verb == "create":
                        self.created_at[file] = binds[0].directory, binds[0].name
                    for directory, name, bound in binds:
                        self.after.pop((directory, name), None)
                        if bound is not None:
                            self.after[directory, name] = bound
                case Write(file, offset, data):
                    if offset + len(data) <= self._run.start[file].size:
                        self._updated[file].add(offset // BLOCK)
                    self._extend(file, offset + len(data))
                case Resize(file, size):
                    if size <= self._run.start[file].size:
                        self._truncated.add(file)
                    self._extend(file, size)

    def _extend(self, file: int, end: int) -> None:
        if (beyond := end - self._run.start[file].size) > self.appended[file]:
            self.appended[file] = beyond

    def _find_growing(self) -> list[int]:
        """Files that each run makes longer, and leaves where the next run will open them."""
        growing = []
        for place, file in self.after.items():
            if file in self.created_at:
                appends = self._run.start[file].open_flags & os.O_APPEND
                is_reopened = bool(appends) and self.created_at[file] == place and place not in self.before
            else:
                is_reopened = self.before.get(place) == file
            is_longer = self.appended[file] > 0 and file not in self._truncated
            if is_reopened and is_longer and not self._is_new_each_run(place):
                growing.append(file)
        return list(dict.fromkeys(growing))

    def _is_new_each_run(self, place: Place) -> bool:
        while place not in self.new_names:
            if place[0] not in self.created_at:
                return False
            place = self.created_at[place[0]]
        return True

    def _is_scattered(self, file: int) -> bool:
        """Whether the run updates a few records of a larger file, so that the next will pick others."""
        blocks = self._updated[file]
        places = sum(index - 1 not in blocks for index in blocks)
        return places >= _SCATTERED_PLACES and file not in self._truncated

    def _find_series(self, root: File) -> list[Series]:
        made: dict[Place, list[bytes]] = defaultdict(list)  # by directory and family
        removed: dict[Place, list[bytes]] = defaultdict(list)
        for directory, name in self.after:
            if (directory, name) not in self.before:
                made[directory, self._family(directory, name)].append(name)
        for directory, name in self.before:
            if (directory, name) not in self.after:
                removed[directory, family(name)].append(name)
        waiting = self._untouched_names(root)
        found = []
        for key, names in made.items():
            directory, pattern = key
            is_stamped = len(re.findall(rb"\d", names[0])) >= _STAMP_DIGITS
            if key in removed or key in waiting or is_stamped or pattern == b"*/":
                found.append(Series(directory, names, removed.get(key, []), waiting.get(key, [])))
        return found

    def _family(self, directory: int, name: bytes) -> bytes:
        """The random names of mkstemp have no number to go by, but its flags and its mode give them away."""
        file = self.after[directory, name]
        recorded = self._run.start[file]
        is_private = stat.S_IMODE(recorded.attributes["mode"]) == 0o600
        is_exclusive = recorded.open_flags & os.O_EXCL and recorded.open_flags & os.O_RDWR
        if is_private and is_exclusive and self.created_at.get(file) == (directory, name):
            return b"*/"  # no name has a slash, so this is no other family
        return family(name)

    def _untouched_names(self, root: File) -> dict[Place, list[bytes]]:
        """By directory and family, with the lowest numbers first."""
        by_number = {file.number: file for file in root.inodes()}
        found: dict[Place, list[bytes]] = defaultdict(list)
        for directory, recorded in enumerate(self._run.start):
            if recorded.number or directory == TOP:
                for name in sorted(by_number[recorded.number].entries, key=lambda name: (len(name), name)):
                    if (directory, name) not in self.before:
                        found[directory, family(name)].append(name)
        return dict(found)
