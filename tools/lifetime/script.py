"""A recording, with all that was worked out from it. Every filesystem replays the same script."""

from itertools import pairwise

from ..crash.like.calls import Sync
from ..crash.program.recording import Recording
from .accounts import Accounts
from .habits import Habits
from .scene import starting_tree

# Shorter gaps between two calls are the recorder's own time, or the host's load, and count as none.
_SHORTEST_PAUSE = 0.25  # seconds


class Script:
    """Never changed once it is made. A replay works on a clone of `root`."""

    def __init__(self, recording: Recording, every: float) -> None:
        self.recording = recording
        self.run = recording.run
        self.every = every
        self.root = starting_tree(recording.open_start(), self.run)
        self.habits = Habits(self.run, self.root)
        self.accounts = Accounts(self.run, self.habits)
        gaps = [later.seconds - earlier.seconds for earlier, later in pairwise(self.run.calls)]
        pauses = [0.0, *(round(gap, 1) if gap >= _SHORTEST_PAUSE else 0.0 for gap in gaps)]
        self.paused = sum(pauses)  # seconds, as recorded
        squeeze = min(1.0, every / self.paused) if self.paused else 1.0
        self.pauses = [pause * squeeze for pause in pauses]  # before each call
        self.idle = max(0.0, every - self.paused)  # after the last call

    @property
    def has_fsyncs(self) -> bool:
        """Whether the run syncs single files or directories, and not only the whole volume."""
        return any(isinstance(call.action, Sync) and call.action.file is not None for call in self.run.calls)
