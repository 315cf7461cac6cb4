"""Goes through every state that power cuts and a failing block can leave the root pointer in.

From each arrangement, a mount recovers and takes each step, and every flash operation on the way is cut.
Each state that this leaves is mounted in every way that its pages can read, and its recovery is cut in turn.
A recovery that finishes is followed by each step once more, without a cut. All along:

- every mount succeeds, and finds no checkpoint older than the last whose write had returned;
- once a write has returned, every mount finds exactly its checkpoint;
- no rule of the chip is broken, and no block with data is erased;
- if the plan asks for it, a ring's current block is then lost, and a mount must not go back in time.
"""

import multiprocessing
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

from fsd.errors import Damage
from fsd.store.engine import Engine
from fsd.volume.ring import Ring

from .chip import ERASED, UNREADABLE, Block, Choices, ChoosingChip
from .shortcuts import fields, shortcuts, widest
from .states import OUTDATED, identity, outdate
from .steps import STEPS, Arrangement, Step, mount, recover

# Neighbours in the queue recover to the same states, which a process checks only once. A share takes seconds.
_STATES_IN_A_SHARE = 500


class Plan(NamedTuple):
    """The bounds of one search."""

    histories: tuple[str, ...]  # See `Arrangement`.
    cuts: int
    failure: bool = False  # Whether any one program or erase may fail, and its block from then on.
    exact: bool = False  # See `chip`.
    losses: bool = False  # Whether to lose blocks. This needs `exact`.
    pages_per_block: int = 6  # Two records and the seal: the fewest with which a ring appends and fills up.


class Breach(Exception):
    """A broken promise, with the events that lead to it."""

    def __init__(self, reason: str, story: Sequence[str]) -> None:
        super().__init__(reason, story)
        self.reason = reason
        self.story = story

    def __str__(self) -> str:
        return "\n  ".join([f"{self.reason}, after:", *self.story])


class _State(NamedTuple):
    """A chip without power."""

    blocks: tuple[Block, ...]
    cuts: int
    has_failed: bool
    story: tuple[str, ...]


class _Run(NamedTuple):
    """One mount of a state, up to the end of some step."""

    chip: ChoosingChip  # Its `cuts` are those of the last step.
    engine: Engine
    choices: list[int]
    failure: "_Failure | None"
    story: tuple[str, ...]


class _Failure(NamedTuple):
    """The operation at which a block begins to fail."""

    step: int
    place: int  # Among the step's operations.
    operation: str


class Search:
    """`run` raises Breach at the first broken promise, which is one with the fewest cuts."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._queue: list[_State] = []
        self._queued: set[tuple[Hashable, bool]] = set()
        self._stepped_from: set[tuple[Hashable, bool]] = set()
        self._checked: set[tuple[Hashable, bool]] = set()
        # The writes of the runs from the state that is being explored.
        self._seen_here: set[Hashable] = set()
        self.mounts = 0

    @property
    def states(self) -> int:
        """The different states that cuts have left."""
        return len(self._queued)

    def run(self, jobs: int = 1) -> None:
        """The states after the last cut are most of the work. `jobs` processes share them."""
        for history in self._plan.histories:
            blocks = Arrangement(history, self._plan.pages_per_block).build()
            self._queue.append(_State(blocks, 0, False, (f"the history {history!r}",)))
        with shortcuts():
            for place, state in enumerate(self._queue):  # It grows on the way, so this goes breadth first.
                if jobs > 1 and state.cuts == self._plan.cuts:
                    self._explore_in_parallel(self._queue[place:], jobs)
                    break
                self._explore(state)

    def _explore_in_parallel(self, states: list[_State], jobs: int) -> None:
        """These lead to no further states, so each process can work on its own copy of the search."""
        shares = [
            states[start : start + _STATES_IN_A_SHARE] for start in range(0, len(states), _STATES_IN_A_SHARE)
        ]
        with multiprocessing.get_context("fork").Pool(jobs, _start_worker, (self,)) as pool:
            for mounts in pool.imap(_explore_share, shares):
                self.mounts += mounts

    def _explore(self, state: _State) -> None:
        self._seen_here.clear()
        # Most ways in which the pages can read leave the same in RAM. One of each kind is enough.
        mounts = self._runs(state, (), (), None)
        for mounted in widest((_view(run), run.chip.blocks, run) for run in mounts):
            for recovered in self._go_on(state, mounted, (recover,)):
                self._queue_cuts(state, recovered, step=0)
                self._check_finished(recovered)
                if self._is_new_start(state, recovered):
                    self._take_steps(state, recovered)

    def _take_steps(self, state: _State, recovered: _Run) -> None:
        for step in STEPS:
            for run in self._go_on(state, recovered, (recover, step)):
                if state.cuts == 0:
                    self._queue_cuts(state, run, step=1)
                self._check_finished(run)

    def _is_new_start(self, state: _State, recovered: _Run) -> bool:
        has_failed = state.has_failed or recovered.failure is not None
        return _add(self._stepped_from, identity(recovered.chip.blocks), has_failed)

    def _go_on(self, state: _State, before: _Run, steps: Sequence[Step]) -> Iterator[_Run]:
        """Every different way in which the last of these steps can go, after the run of the others."""
        may_fail = self._plan.failure and not state.has_failed and before.failure is None
        for run in self._runs(state, steps, before.choices, before.failure):
            writes = tuple(cut.blocks for cut in run.chip.cuts), tuple(run.chip.blocks)
            if writes in self._seen_here:
                continue
            self._seen_here.add(writes)
            yield run
            if may_fail:
                for place, cut in enumerate(run.chip.cuts):
                    failure = _Failure(len(steps) - 1, place, cut.operation)
                    yield from self._runs(state, steps, run.choices[: cut.choices], failure)

    def _runs(
        self, state: _State, steps: Sequence[Step], fixed: Sequence[int], failure: _Failure | None
    ) -> Iterator[_Run]:
        """Every way in which a mount and these steps can go, after the `fixed` choices."""
        for choices in Choices.all_after(fixed):
            chip = ChoosingChip(state.blocks, choices, exact=self._plan.exact)
            try:
                engine = self._mount(chip)
                for number, step in enumerate(steps):
                    chip.cuts.clear()
                    chip.fail_at = failure.place if failure and failure.step == number else None
                    step(engine)
                    outdate(chip, engine.root)
            except Exception as error:
                raise Breach(str(error), (*state.story, _tell(steps, choices.made, failure))) from error
            story = (*state.story, _tell(steps, choices.made, failure))
            yield _Run(chip, engine, choices.made, failure, story)

    def _mount(self, chip: ChoosingChip) -> Engine:
        self.mounts += 1
        engine = mount(chip)
        if engine.checkpoint == OUTDATED:
            raise AssertionError("a mount finds an outdated checkpoint")
        return engine

    def _queue_cuts(self, state: _State, run: _Run, step: int) -> None:
        if state.cuts == self._plan.cuts:
            return
        cuts = run.chip.cuts
        if run.failure and run.failure.step == step:
            cuts = cuts[run.failure.place + 1 :]  # The run without the failure has the earlier ones.
        has_failed = state.has_failed or run.failure is not None
        for cut in cuts:
            if _add(self._queued, identity(cut.blocks), has_failed):
                story = (*run.story, f"a cut in {cut.operation}")
                self._queue.append(_State(cut.blocks, state.cuts + 1, has_failed, story))

    def _check_finished(self, run: _Run) -> None:
        """The last step has returned, so its checkpoint is the only one that a mount may find."""
        if not _add(self._checked, identity(run.chip.blocks), has_failed=False):
            return
        self._require_checkpoint(run, run.chip.blocks, run.story)
        if self._plan.losses:
            for ring in run.engine.root.rings:
                self._check_losses(run, ring)

    def _check_losses(self, run: _Run, ring: Ring) -> None:
        blocks = list(run.chip.blocks)
        whole = blocks[ring.current]
        for reading in (ERASED, UNREADABLE):
            blocks[ring.current] = whole._replace(pages=((reading,),) * len(whole.pages))
            story = (*run.story, f"the loss of block {ring.current}")
            self._require_checkpoint(run, blocks, story, may_refuse=True)

    def _require_checkpoint(
        self, run: _Run, blocks: Sequence[Block], story: tuple[str, ...], may_refuse: bool = False
    ) -> None:
        for choices in Choices.all_after(()):
            try:
                if (
                    self._mount(ChoosingChip(blocks, choices, self._plan.exact)).checkpoint
                    != run.engine.checkpoint
                ):
                    raise AssertionError("a mount finds another checkpoint than the last that was written")
            except Exception as error:
                if may_refuse and isinstance(error, Damage):
                    continue
                raise Breach(str(error), (*story, _tell((), choices.made, None))) from error


_search_of_worker: Search


def _start_worker(search: Search) -> None:
    global _search_of_worker
    _search_of_worker = search


def _explore_share(states: list[_State]) -> int:
    """Returns the number of mounts."""
    search = _search_of_worker
    search.mounts = 0
    for state in states:
        search._explore(state)
    return search.mounts


def _add(known: set[tuple[Hashable, bool]], key: Hashable, has_failed: bool) -> bool:
    """False if the state is known. One that may still meet a failure covers the same one that has met it."""
    if (key, False) in known or (key, has_failed) in known:
        return False
    known.add((key, has_failed))
    return True


def _view(run: _Run) -> Hashable:
    """All that the root pointer has kept of a mount."""
    rings = [fields(ring) for ring in run.engine.root.rings]
    return *rings, run.engine.root.shape, run.engine.checkpoint


def _tell(steps: Sequence[Step], choices: list[int], failure: _Failure | None) -> str:
    text = ", ".join(["a mount", *(step.__name__ for step in steps)])
    if failure:
        text += f", in which {failure.operation} fails"
    return f"{text} (choices {choices})" if choices else text
