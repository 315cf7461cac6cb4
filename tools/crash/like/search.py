"""Picks the states to check: all where they are few, and otherwise the likeliest faults first."""

import random
from collections.abc import Callable, Iterable, Iterator
from itertools import count, islice

from .calls import Naming
from .states import Space, State
from .sweep import all_states

_TRIES = 5  # for each state that is wanted, since many guesses repeat another
_FEW_TIMES = 10
_PATIENCE = 2000  # guesses in a row that bring nothing new
_CONTENTS = ("data", "rest", "size")


def search(space: Space, most: int, rng: random.Random) -> tuple[list[State], bool]:
    """At most so many different states, and whether they are all."""
    if (states := all_states(space, max(most, 100))) is not None and len(states) <= most:
        return states, True
    found: dict[tuple[int, int], State] = {}
    _gather(space, islice(_guesses(space, rng), _TRIES * most + _PATIENCE), found, most)
    # Guesses run dry where the states are only a few times too many, and then all can be listed.
    if len(found) < most and (states := states or all_states(space, _FEW_TIMES * most)):
        if len(states) <= most:
            return states, True
        _gather(space, rng.sample(states, len(states)), found, most)
    return list(found.values()), False


def _gather(space: Space, guesses: Iterable[State], found: dict[tuple[int, int], State], most: int) -> None:
    tried, stale = set(), 0
    for guess in guesses:
        if (state := space.latest(guess)) not in tried:
            tried.add(state)
            key = space.tree(state).look(), space.run.printed_before(state.cut)
            stale *= found.setdefault(key, state) is not state
        if len(found) == most or (stale := stale + 1) > _PATIENCE:
            break


def _guesses(space: Space, rng: random.Random) -> Iterator[State]:
    """Takes the kinds of fault in turn, so that a plentiful one cannot crowd out the others."""
    calls, changes, end = space.run.calls, space.changes, space.end

    def without_contents(cut: int) -> State:
        """As much of them as can go while all names and attributes last."""
        pending = space.pending(cut)
        rest = [number for number in pending if changes[number].part not in _CONTENTS]
        return space.keeping(space.losing(cut, (n for n in pending if changes[n].part in _CONTENTS)), rest)

    def file_without_contents(cut: int) -> State:
        file = calls[cut - 1].action.file
        own = (
            n for n in space.pending(cut) if changes[n].part == "data" and changes[n].effects[0].file == file
        )
        return space.losing(cut, own)

    def alone_soon(number: int) -> State:
        change = changes[number]
        return space.losing(min(change.durable, change.call + 1 + int(rng.expovariate(0.25))), [number])

    def any_subset(_: int) -> State:
        cut, share = rng.randint(0, end), rng.choice([0.02, 0.1, 0.5])
        return space.losing(cut, (number for number in space.pending(cut) if rng.random() < share))

    def each(guess: Callable[[int], State], places: list[int]) -> Iterator[State]:
        return map(guess, rng.sample(places, len(places)))

    published, promised = _risky_cuts(space)
    everything = list(range(len(changes)))
    kinds = [
        each(without_contents, published),  # a name that is ahead of its data
        each(lambda cut: space.losing(cut, space.pending(cut)), promised),  # a promise before its sync
        each(State, list(range(end + 1))),  # a cut in mid-update, with nothing lost
        each(lambda number: space.losing(changes[number].durable, [number]), everything),
        each(file_without_contents, published),
        each(alone_soon, everything),
        map(any_subset, count()),
    ]
    yield space.losing(end, space.pending(end))
    yield without_contents(end)
    yield State(end)
    while True:
        for kind in kinds:
            yield from islice(kind, 1)


def _risky_cuts(space: Space) -> tuple[list[int], list[int]]:
    """Those after a change of names while fresh contents wait, and those after output while anything does."""
    published, promised = [], []
    contents = anything = -1  # until when that waits which has come since the last such cut
    by_file: dict[int | None, int] = {}
    for cut, call in enumerate(space.run.calls, 1):
        for change in space.changes[space.issued(cut - 1) : space.issued(cut)]:
            anything = max(anything, change.durable)
            if change.part in _CONTENTS:
                contents = max(contents, change.durable)
                by_file[call.action.file] = max(by_file.get(call.action.file, -1), change.durable)
        if isinstance(call.action, Naming) and call.action.verb != "create":
            published += [cut] * (max(contents, by_file.get(call.action.file, -1)) >= cut)
            contents = -1
        if space.run.printed_before(cut) > call.printed:
            promised += [cut] * (anything >= cut)
            anything = -1
    return published, promised
