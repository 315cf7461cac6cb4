"""A filesystem that logs each change with its path, and puts each on flash by itself.

A normal mount gathers changes, so a recording of it would hold few of the states that its timing allows.
"""

import os
import stat
from collections.abc import Callable
from typing import Any

from flashsim import Chip
from fsd.files.filesystem import Filesystem, Options
from fsd.files.namespace import EXCHANGE
from fsd.files.records import BLOCK, ROOT

from ..trace import Log, Tap

_CREATES = {stat.S_IFREG: "create", stat.S_IFDIR: "mkdir", stat.S_IFLNK: "symlink"}


class Watched:
    def __init__(self, chip: Chip, printed: Callable[[], int]) -> None:
        """`printed` tells how much output the program has written by now."""
        self.log = Log()
        self.fsyncs: list[tuple[int, int]] = []  # the call of each, and the output before it returned
        fs = self.fs = Filesystem.open(Tap(chip, self.log), Options(eager=True))
        self._printed = printed
        self._places: dict[int, tuple[int, bytes]] = {}
        self._write_blocks = fs.write
        directories = [ROOT]
        for directory in directories:
            for entry, _ in fs.entries(directory, on_damage=lambda _: None):
                if entry.number not in self._places:
                    self._places[entry.number] = directory, entry.name
                    directories += [entry.number] * stat.S_ISDIR(entry.kind)
        vars(fs).update(write=self._write, barrier=self._fsync)
        self._watch(fs, "update", self._update)
        self._watch(fs, "set_xattr", self._set_xattr)
        self._watch(fs.names, "create", self._create)
        self._watch(fs.names, "link", self._link)
        self._watch(fs.names, "remove", self._remove)
        self._watch(fs.names, "rename", self._rename)

    def _watch(self, owner: object, method: str, describe: Callable[..., str]) -> None:
        perform = getattr(owner, method)

        def watched(*args: Any, **kwargs: Any) -> object:
            result = self._logged(describe(*args, **kwargs), lambda: perform(*args, **kwargs))
            # The places that now hold another inode.
            for parent, name in {"create": [args[:2]], "rename": [args[:2], args[2:4]]}.get(method, []):
                if inode := self.fs.names.lookup(parent, name):
                    self._places[inode.number] = parent, name
            return result

        setattr(owner, method, watched)

    def _logged(self, text: str, perform: Callable[[], Any]) -> Any:
        self.log.calls.append(text)
        try:
            return perform()
        except OSError as error:
            self.log.calls[-1] += f" ({error.strerror})"
            raise

    def _write(self, number: int, offset: int, data: bytes) -> int:
        """One block, as that is all that is atomic. The FUSE adapter comes back with the rest."""
        piece = data[: BLOCK - offset % BLOCK]
        text = f"write {self._path(number)} {len(piece)} bytes at {offset}"
        return int(self._logged(text, lambda: self._write_blocks(number, offset, piece)))

    def _fsync(self) -> None:
        self.log.calls.append("fsync")
        self.fsyncs.append((len(self.log.calls) - 1, self._printed()))

    def _update(self, number: int, **fields: int | None) -> str:
        path = self._path(number)
        if fields.get("size") is not None:
            return f"truncate {path} to {fields['size']}"
        return f"set {', '.join(name for name in fields if fields[name] is not None) or 'ctime'} of {path}"

    def _set_xattr(self, number: int, name: bytes, value: bytes | None, **_: object) -> str:
        return f"{'remove' if value is None else 'set'}xattr {self._path(number)} {os.fsdecode(name)}"

    def _create(self, parent: int, name: bytes, mode: int, *_: object, **__: object) -> str:
        return f"{_CREATES.get(stat.S_IFMT(mode), 'mknod')} {self._path(parent, name)}"

    def _link(self, number: int, parent: int, name: bytes) -> str:
        return f"link {self._path(number)} {self._path(parent, name)}"

    def _remove(self, parent: int, name: bytes, *, is_directory: bool) -> str:
        return f"{'rmdir' if is_directory else 'unlink'} {self._path(parent, name)}"

    def _rename(self, parent: int, name: bytes, new_parent: int, new_name: bytes, flags: int = 0) -> str:
        verb = "exchange" if flags == EXCHANGE else "rename"
        return f"{verb} {self._path(parent, name)} {self._path(new_parent, new_name)}"

    def _path(self, number: int, *below: bytes) -> str:
        names, seen = list(below), set()
        while number in self._places and number not in seen:
            seen.add(number)
            number, name = self._places[number]
            names.insert(0, name)
        return os.fsdecode(b"/".join(names) or b".")
