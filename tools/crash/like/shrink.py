"""Turns a failing state into the simplest one that still fails: fewest changes lost, and earliest cut."""

from collections.abc import Callable

from .states import Space, State, members


def shrink(space: Space, state: State, fails: Callable[[State], bool]) -> State:
    while True:
        simpler = _restore(space, _cut_earlier(space, state, fails), fails)
        if simpler == state:
            return _lose_last_call(space, state, fails)
        state = simpler


def _lose_last_call(space: Space, state: State, fails: Callable[[State], bool]) -> State:
    """If output follows a call that is partly lost, the fault may be the promise and not the part."""
    first, printed = space.issued(state.cut - 1), space.run.printed_before
    if state.lost >> first and printed(state.cut) > printed(state.cut - 1):
        whole = space.losing(state.cut, [*members(state.lost), *range(first, space.issued(state.cut))])
        return whole if fails(whole) else state
    return state


def _cut_earlier(space: Space, state: State, fails: Callable[[State], bool]) -> State:
    """Halves the range of cuts. That finds one which fails while the one before it passes."""
    passing, first = -1, space.earliest(state)
    # Most failures need no more than the last change that lasted, or the promise that followed it.
    tries = [first, first - 1]
    while state.cut - passing > 1:
        cut = tries.pop(0) if tries else (passing + state.cut) // 2
        if passing < cut < state.cut:
            if fails(earlier := space.cut_at(state, cut)):
                state = earlier
            else:
                passing = cut
    return state


def _restore(space: Space, state: State, fails: Callable[[State], bool]) -> State:
    """Gives the lost changes back in ever smaller pieces, until none can be given back alone."""
    size = state.lost.bit_count()
    while size and state.lost:
        lost, before = list(members(state.lost)), state
        for start in range(0, len(lost), size):
            if (simpler := space.keeping(state, lost[start : start + size])) != state and fails(simpler):
                state = simpler
        size = min(size, state.lost.bit_count()) if state != before and size == 1 else size // 2
    return state
