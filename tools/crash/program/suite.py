"""The test of a user's program: run it once on a real mount, then check a mount of each crash state."""

import os
import random
import tempfile
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from pathlib import Path

from flashsim import Chip
from fsd.files.filesystem import Filesystem

from ...base.errors import Error
from ..result import Failure, Outcome
from ..trace import Cut, Trace
from ..workers import Task
from .sandbox import Command, Opened, Unmountable, execute, mounted
from .watch import Watched

_KEPT_OUTPUT = 8192  # bytes, from its end
_NOT_FOUND = "exited with status 127"
_NOT_FOUND_HINT = " (it runs inside the mount, so give a script's absolute path)"


class Program:
    def __init__(self, chip: Chip, check: Command, scratch: str, seed: int, timeout: float) -> None:
        import_module("fsd.fuse.server")  # once, instead of in each daemon
        self._start, self._check, self._scratch = chip, check, scratch
        self._seed, self._timeout = seed, timeout

    def record(self, setup: Command | None, run: Command) -> None:
        if setup is not None:
            self._record("setup", setup)
            self._start = self._trace.crash(self._trace.end, "")
        self._record("run", run)
        if not any(step.call for step in self._trace.steps):
            raise Error("the run command changed no file in the mount, which is its working directory")

    def plan(self, cuts: int | None) -> list[Task]:
        *during, end = self._trace.cuts()
        # The end is always tried: it is the one state that must hold all that was synced.
        chosen = [end, *self._trace.shuffled(during, random.Random(self._seed))][:cuts]
        return [Task(partial(self._try, cut), 1) for cut in sorted(chosen)]

    def only(self, name: str) -> Task:
        return Task(partial(self._try, Cut.parse(name)), 1)

    def chip(self, name: str) -> Chip:
        return self._trace.crash(Cut.parse(name), str(self._seed))

    def _record(self, role: str, command: Command) -> None:
        directory = tempfile.mkdtemp(dir=self._scratch)
        with tempfile.TemporaryFile(dir=self._scratch) as output:

            def open_volume() -> Opened:
                watched = Watched(self._start, lambda: os.fstat(output.fileno()).st_size)

                def last_word() -> object:
                    if role == "setup":  # so that the run starts with nothing to recover
                        watched.fs.close()
                    return watched.finish(), watched.fsyncs

                return watched.fs, last_word

            with mounted(self._start, open_volume, directory) as finish:
                failure = execute(command, directory, output, None, {})
                log, self._fsyncs = finish()
            output.seek(0)
            self._output = output.read()
        if failure:
            said = self._output.decode(errors="replace").strip().splitlines()[-1:]
            raise Error(": ".join([f"the {role} command {_hinted(failure)}", *said]))
        self._trace = Trace(self._start, log)

    def _printed(self, cut: Cut) -> bytes:
        """The most that the program can have said while this state was still possible.

        The recording wrote each change at once. A normal mount may hold it back until the next fsync.
        """
        return self._output[: next((size for call, size in self._fsyncs if call > cut.call), None)]

    def _try(self, cut: Cut) -> Iterator[Outcome]:
        trace, chip = self._trace, self.chip(str(cut))
        home = Path(self._scratch, str(os.getpid()))
        directory, printed = home / "mnt", home / "run-output"
        directory.mkdir(parents=True, exist_ok=True)
        printed.write_bytes(self._printed(cut))
        env = {"TNCFS_CUT": str(cut), "TNCFS_RUN_OUTPUT": str(printed)}
        with tempfile.TemporaryFile(dir=home) as output:
            try:
                with mounted(chip, partial(_recover, chip), str(directory)):
                    how = execute(self._check, str(directory), output, self._timeout, env)
                reason = how and f"the check {_hinted(how)}"
            except Unmountable as error:
                reason = str(error)
            output.seek(max(0, output.seek(0, os.SEEK_END) - _KEPT_OUTPUT))
            said = output.read(_KEPT_OUTPUT).decode(errors="replace")
        failure = Failure(str(cut), trace.describe(cut), trace.around(cut), reason, said) if reason else None
        yield Outcome("run", trace.phase(cut), cut.tear, failure)


def _recover(chip: Chip) -> Opened:
    return Filesystem.open(chip), lambda: None


def _hinted(failure: str) -> str:
    return failure + _NOT_FOUND_HINT * (failure == _NOT_FOUND)
