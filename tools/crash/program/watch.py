"""A filesystem that logs each change with its path, and puts each on flash by itself.

A normal mount gathers changes, so a recording of it would hold few of the states that its timing allows.
"""

import os
import stat
from collections.abc import Callable

from flashsim import Chip
from fsd.files import events
from fsd.files.filesystem import Filesystem, Options
from fsd.files.namespace import EXCHANGE
from fsd.files.records import ROOT

from ..trace import Log, Tap

_CREATES = {stat.S_IFREG: "create", stat.S_IFDIR: "mkdir", stat.S_IFLNK: "symlink"}


class Watched:
    def __init__(self, chip: Chip, printed: Callable[[], int]) -> None:
        """`printed` tells how much output the program has written by now."""
        self._log = Log()
        self.fsyncs: list[tuple[int, int]] = []  # the call of each, and the output before it returned
        fs = self.fs = Filesystem.open(Tap(chip, self._log), Options(eager=True, watcher=self._note))
        self._log.calls.append("unmount")  # the last call is the one in progress, which has no name yet
        self._printed = printed
        self._places: dict[int, tuple[int, bytes]] = {}
        directories = [ROOT]
        for directory in directories:
            for entry, _ in fs.entries(directory, on_damage=lambda _: None):
                if entry.number not in self._places:
                    self._places[entry.number] = directory, entry.name
                    directories += [entry.number] * stat.S_ISDIR(entry.kind)

    def finish(self) -> Log:
        calls, steps = self._log.calls[:-1], self._log.steps
        return Log(calls, [step._replace(call=min(step.call, len(calls) - 1)) for step in steps])

    def _note(self, event: events.Event) -> None:
        if isinstance(event, events.Synced):
            self.fsyncs.append((len(self._log.calls) - 1, self._printed()))
        self._log.calls.insert(-1, self._describe(event))

    def _describe(self, event: events.Event) -> str:
        path = self._path
        match event:
            case events.Created(parent, name, number):
                self._places[number] = parent, name
                return f"{_CREATES.get(stat.S_IFMT(self.fs.inode(number).mode), 'mknod')} {path(number)}"
            case events.Linked(parent, name, number):
                return f"link {path(number)} {path(parent, name)}"
            case events.Removed(parent, name, is_directory):
                return f"{'rmdir' if is_directory else 'unlink'} {path(parent, name)}"
            case events.Renamed(parent, name, new_parent, new_name, flags):
                verb = "exchange" if flags == EXCHANGE else "rename"
                text = f"{verb} {path(parent, name)} {path(new_parent, new_name)}"
                for place in ((parent, name), (new_parent, new_name)):
                    if inode := self.fs.names.lookup(*place):
                        self._places[inode.number] = place
                return text
            case events.Written(number, offset, data):
                return f"write {path(number)} {len(data)} bytes at {offset}"
            case events.Updated(number, fields) if "size" in fields:
                return f"truncate {path(number)} to {self.fs.inode(number).size}"
            case events.Updated(number, fields):
                return f"set {', '.join(fields) or 'ctime'} of {path(number)}"
            case events.XattrSet(number, name, value):
                return f"{'remove' if value is None else 'set'}xattr {path(number)} {os.fsdecode(name)}"
        return "fsync"

    def _path(self, number: int, *below: bytes) -> str:
        names, seen = list(below), set()
        while number in self._places and number not in seen:
            seen.add(number)
            number, name = self._places[number]
            names.insert(0, name)
        return os.fsdecode(b"/".join(names) or b".")
