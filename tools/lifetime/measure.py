"""Replays a script on one filesystem until its erases are steady, and counts them."""

import math
from dataclasses import dataclass, replace

from fsd.files.records import BLOCK

from .device import Device
from .models.base import Model, NoRoom
from .models.jffs2 import Jffs2, Start
from .models.tncfs import Tncfs
from .models.ubifs import Ubifs
from .replay import THINNING, Change, Replay
from .script import Script

FILESYSTEMS = ("tncfs", "ubifs", "jffs2")

# The parts of a model's budget of calls that each stage may take. Each takes one run at least.
_GROWTH_PART, _WARMING_PART, _COUNTING_PART, _CHANGE_PART = 0.1, 0.25, 0.4, 0.1
# A stage ends early once it has erased this many blocks: a commit more or less then changes it by about 1%.
_ENOUGH_ERASES = 400
_FEWEST_ERASES = 8  # with fewer, the count may have missed commits altogether
_FAIR_ERASES = 50  # with so many, a commit more or less changes the count by about 2%
_FEWEST_WRITE_BACKS = 10  # a count that the timers decide must span so many, or one more or less shows
_FEWEST_MERGED_RUNS = 4  # that are replayed to learn what one more adds, however long they are
_GROWTH_SAMPLE = 64 * BLOCK  # bytes of growth that tell its rate well enough
_LARGE_PART = 10  # scattered files that are larger than the free space over this keep garbage collection busy
CROWDED = 0.5  # an emptier JFFS2 has room for the garbage among its static data
_TIPPING = 2.5  # times the erases; mixing cost the workloads with fsync up to 2, and the others 3 or more
_MIXING_PASSES = 12  # over the chip; a full JFFS2 with small erase blocks needed 10 to level off in Linux
_MIXING_PART = 1.5  # of the budget of calls, beside the other stages


@dataclass(frozen=True)
class Rate:
    """The outcome of a series of runs."""

    erases_per_run: float
    costs: dict[str, float]  # bytes of flash for each run, by account
    runs: int  # that were counted
    erases: float  # in those runs
    is_cramped: bool  # see Model
    is_extrapolated: bool = False  # from fewer runs than there are between two write-backs

    @property
    def is_settled(self) -> bool:
        return self.erases >= _FEWEST_ERASES


@dataclass(frozen=True)
class Steady:
    """A steady state, and the bench that is in it."""

    bench: "Bench"
    rate: Rate
    tipped_erases_per_run: float | None  # in the far worse state that a full JFFS2 may tip into


class Bench:
    """One filesystem on the device, with the script's files on it.

    The methods are stages, and must be called in their order here. All but the last may raise NoRoom.
    """

    def __init__(self, filesystem: str, script: Script, device: Device, *, is_mixed: bool = False) -> None:
        root = script.root.clone()
        self._model: Model
        if filesystem == "tncfs":
            self._model = Tncfs(device, script.recording.open_start().store)
        elif filesystem == "ubifs":
            self._model = Ubifs(device, root)
        elif is_mixed:
            self._model = Jffs2(device, root, Start.MIXED)
        else:
            # Under fsync both starts end in the same state, and that with a little garbage gets there sooner.
            self._model = Jffs2(device, root, Start.WRITTEN if script.has_fsyncs else Start.PACKED)
        self._filesystem = filesystem
        self._script = script
        self._device = device
        self._has_failed = False
        self._replay = Replay(script, root, self._model)
        self.room = self._model.room()
        self.fullness = 1 - self.room / self._model.capacity

    @property
    def runs(self) -> int:
        """That have ended."""
        return self._replay.runs

    def runs_until_full(self) -> float | None:
        """None if the files do not grow."""
        if not self._script.habits.grows:
            return None
        self._replay.prunes = False
        self._replay.run()  # the first may make directories and files that the others find
        room = self._durable_room()
        sample = min(_GROWTH_SAMPLE, room // 4)
        growth = (
            self._growth_by_runs(sample)
            if self._script.habits.growing_series
            else self._growth_in_bulk(sample)
        )
        self._replay.prunes = True
        return 1 + room / growth if growth > 0 else None

    def settle(self) -> "Steady":
        """Run until the erases are steady, with what grows truncated in time.

        JFFS2 mixes static data with garbage in time, which makes collection dearer. Each fsync collects, so
        a program that calls it gets there within a few passes. We replay those, or if they take too long,
        start from a mixed volume. Without fsync the volume may stay as it is, or tip into a state that costs
        several times as much. One replay cannot tell which.
        """
        rate = self._steady_rate()
        if self._filesystem != "jffs2" or self.fullness < CROWDED:
            return Steady(self, rate, None)
        has_fsyncs = self._script.has_fsyncs
        mixing_erases = _MIXING_PASSES * self._device.geometry.blocks
        is_mixed = has_fsyncs and rate.erases_per_run * self._runs_in(_MIXING_PART) >= mixing_erases
        if is_mixed:
            self._count(_MIXING_PART, mixing_erases - int(rate.erases))
            rate = self._steady_rate()
        try:
            mixed = Bench(self._filesystem, self._script, self._device, is_mixed=True)
            mixed_rate = mixed._steady_rate(_MIXING_PASSES)
        except NoRoom:
            return Steady(self, rate, None)
        if mixed_rate.erases_per_run > _TIPPING * rate.erases_per_run:
            return Steady(self, rate, mixed_rate.erases_per_run)
        if has_fsyncs and not is_mixed:
            return Steady(mixed, mixed_rate, None)
        return Steady(self, rate, None)

    def rate_after(self, account: str, change: Change) -> Rate | None:
        """None if the runs are too long to try the change, or it fills the volume."""
        # A change must go through its whole cycle: ten syncs, ten writes or ten runs.
        activity = self._script.accounts.activity[account]
        thinned = {Change.FEWER_SYNCS: activity.syncs, Change.GATHERED_APPENDS: activity.writes}.get(
            change, 1
        )
        cycle = 1 if thinned >= THINNING**2 else THINNING
        if self._has_failed or cycle > self._runs_in(_COUNTING_PART):
            return None
        self._replay.change(account, change)
        try:
            if cycle < self._runs_in(_CHANGE_PART):
                self._count(_CHANGE_PART / 4, _ENOUGH_ERASES // 8, cycle)
            rate = self._count(_CHANGE_PART, _ENOUGH_ERASES // 2, cycle)
        except NoRoom:
            self._has_failed = True  # in the middle of an operation, so the model is of no more use
            return None
        if self._spans_write_backs(rate) or (activity.syncs and rate.is_settled):
            return rate
        return None

    def _steady_rate(self, passes: int = 1) -> Rate:
        script = self._script
        scattered = sum(script.run.start[file].size for file in script.habits.scattered)
        if scattered > self.room // _LARGE_PART:
            self._replay.scatter((self.room + scattered) // BLOCK)
        self._count(_WARMING_PART, passes * self._device.geometry.blocks)
        rate = self._count(_COUNTING_PART, max(_ENOUGH_ERASES, self._device.geometry.blocks))
        if script.every >= self._model.cache_seconds:
            return rate
        if rate.erases >= _FAIR_ERASES and self._spans_write_backs(rate):
            return rate
        return self._rate_of_merged_runs(rate)

    def _spans_write_backs(self, rate: Rate) -> bool:
        return rate.runs * self._script.every >= _FEWEST_WRITE_BACKS * self._model.cache_seconds

    def _rate_of_merged_runs(self, counted: Rate) -> Rate:
        """For runs so frequent that a count sees too few write-backs, or too few commits.

        The bytes come from the runs of one stay in the cache, and the erases for each byte from a long count.
        """
        cache_seconds = self._model.cache_seconds
        if counted.erases < _FAIR_ERASES:
            counted = self._count(_COUNTING_PART, _ENOUGH_ERASES, pause=2 * cache_seconds)
        if not counted.costs:
            return counted
        erases_per_byte = counted.erases_per_run / sum(counted.costs.values())
        merged = math.ceil(cache_seconds / self._script.every)
        replayed = min(merged, max(_FEWEST_MERGED_RUNS, self._runs_in(_COUNTING_PART)))
        costs = self._costs_of_merged(replayed)
        if replayed < merged:
            # Each further run adds what the last ones did: nothing for an overwrite, and all of an append.
            fewer = replayed // 2
            costs_of_fewer = self._costs_of_merged(fewer)
            for account, cost in costs.items():
                added = max(0.0, cost - costs_of_fewer.get(account, 0.0)) / (replayed - fewer)
                costs[account] = cost + added * (merged - replayed)
        costs = {account: cost / merged for account, cost in costs.items()}
        erases_per_run = erases_per_byte * sum(costs.values())
        return replace(counted, erases_per_run=erases_per_run, costs=costs, is_extrapolated=replayed < merged)

    def _costs_of_merged(self, runs: int) -> dict[str, float]:
        """Of so many runs, spread over the time that a change stays in the cache."""
        model = self._model
        model.wait(2 * model.cache_seconds)  # which empties the cache
        model.costs.clear()
        for _ in range(runs):
            self._replay.run()
            model.wait(max(0.0, model.cache_seconds / runs - self._script.every))
        # Time for what the first run changed late, but not for a file that the next run would replace.
        model.wait(model.cache_seconds / 3)
        return {account: cost for account, cost in model.costs.items() if cost}

    def _growth_by_runs(self, sample: int) -> float:
        """The bytes of flash that each run takes for good."""
        room = self._durable_room()
        runs = 0
        while runs < self._runs_in(_GROWTH_PART) and room - self._durable_room() < sample:
            for _ in range(1 + runs):
                self._replay.run()
            runs += 1 + runs
        return (room - self._durable_room()) / max(1, runs)

    def _growth_in_bulk(self, sample: int) -> float:
        """Likewise, if only files grow. A log may need more runs to fill a few blocks than we can replay."""
        habits = self._script.habits
        runs = max(1, sample // sum(habits.appended[file] for file in habits.growing))
        room = self._durable_room()
        self._replay.append_at_once(runs)
        return (room - self._durable_room()) / runs

    def _durable_room(self) -> int:
        """What is in a cache takes no room yet."""
        self._model.sync()
        return self._model.room()

    def _runs_in(self, part: float) -> int:
        return max(1, int(self._model.calls_in_budget * part) // (len(self._script.run.calls) + 1))

    def _count(self, part: float, enough: int, cycle: int = 1, pause: float = 0.0) -> Rate:
        model = self._model
        start = model.erases
        model.costs.clear()
        model.is_cramped = False
        most = self._runs_in(part)
        runs = 0
        while runs % cycle or (runs < most and model.erases - start < enough):
            self._replay.run()
            if pause:
                model.wait(pause)
            runs += 1
        erases = model.erases - start
        costs = {account: cost / runs for account, cost in model.costs.items() if cost}
        return Rate(erases / runs, costs, runs, erases, model.is_cramped)
