"""Holds what the kernel leaves of seeded random programs against what the models allow."""

import random
from itertools import count, islice, takewhile
from typing import NamedTuple

from tncfs.crash.like.models import MODELS
from tncfs.crash.like.states import Space
from tncfs.crash.like.sweep import TooMany, sweep

from tests.kernel.models.kernel import CHIPS, Trial
from tests.tools.crash.like.programs import Program, files_of_tree, random_program, record

FILESYSTEMS = ("ubifs", "jffs2", "ext4")
_TIMERS = [(1, 0), (1, 0), (1, 2), (3, 1), (5, 5), (500, 3000)]
_MOST_STATES = 1000


class Verdict(NamedTuple):
    states: int  # different ones that the kernel has left
    split: int  # of those, with a write that JFFS2 has split elsewhere than in its middle
    allowed: int  # by the model
    strays: list  # sights that it does not allow


def random_trials(filesystem, programs, seed):
    """Leaves out the programs that have too many states to list. The kernel has no say in that."""

    def trials():
        for index in count():
            rng = random.Random(f"{filesystem} {seed} {index}")
            program = random_program(rng.random(), exchanges=filesystem != "jffs2")
            try:
                for _ in sweep(Space(MODELS[filesystem](record(program)[0])), _MOST_STATES):
                    pass
            except TooMany:
                continue
            medium = "disk" if filesystem == "ext4" else rng.choice([*CHIPS, "small pages"])
            yield Trial(filesystem, medium, program, rng.choice(_TIMERS))

    return list(islice(trials(), programs))


def judge(trial, sights, model=None):
    """A state must be allowed at the very cut where the kernel has left it."""
    run, ends = record(Program(trial.program.setup, f"{trial.program.steps}; sync"))
    allowed = _states((model or MODELS[trial.filesystem])(run))
    split, strays = set(), []
    for sight in sights:
        end, key = ends[sight.step], _key(sight.files)
        cuts = range(end if sight.has_returned else [0, *ends][sight.step], end + 1)
        if not any(key in allowed[cut] for cut in cuts):
            others = [] if model or trial.filesystem != "jffs2" else _split_as_seen(run, sight.files)
            if any(key in states[cut] for states in others for cut in cuts):
                split.add(key)
            else:
                strays.append(sight)
    return Verdict(
        len({_key(sight.files) for sight in sights}), len(split), len(set().union(*allowed)), strays
    )


def _key(files):
    return hash(frozenset(files.items()))


def _states(rules):
    keys, states = {}, []
    for _, branches in sweep(Space(rules), 100 * _MOST_STATES):
        for version, _, _ in branches:
            if version.key not in keys:
                keys[version.key] = _key(files_of_tree(version.tree))
        states.append({keys[version.key] for version, _, _ in branches})
    return states


def _split_as_seen(run, files):
    """JFFS2's model lets a write be split at any byte, and takes the middle. This takes the kernel's."""
    for entry in files.values():

        class AsSeen(MODELS["jffs2"]):
            def split(self, call, content=entry.content):
                pairs = zip(call.data[:-1], content[call.offset :], strict=False)
                return len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))

        yield _states(AsSeen(run))


def describe(trial, sight):
    moment = f"{'after' if sight.has_returned else 'in'} step {sight.step}"
    steps = "; ".join(f"{at}: {step.strip()}" for at, step in enumerate(trial.program.steps.split(";")))
    files = [
        f"  {path or '.'}: {entry.mode:o} {entry.owner} {entry.xattrs} = {entry.first_name},"
        f" {len(entry.content)} bytes, {entry.content.count(0)} of them zeros"
        for path, entry in sight.files.items()
    ]
    return "\n".join([f"{trial.filesystem}, {trial.medium}, {moment} of", trial.program.setup, steps, *files])
