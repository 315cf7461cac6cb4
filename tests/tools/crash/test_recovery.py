"""Narrow places that a sample seldom reaches, cut in every way."""

import random

from tncfs.crash.history import Area, History, require_clean
from tncfs.crash.model import EMPTY, Op
from tncfs.crash.volumes import empty_volume
from tncfs.crash.workloads import FSYNC, Workload

from flashsim import Geometry


def test_a_link_that_only_the_second_recovery_can_read():
    """The first recovery cannot know the block that the link names, and may write to it."""
    geometry, rng = Geometry(2 << 20, 512, 16 << 10), random.Random(0)
    ops = [Op("create", "a"), FSYNC]
    for _ in range(8):
        ops += [Op("write", "a", data=rng.randbytes(4096)), FSYNC]
    workload = Workload(empty_volume(geometry), lambda _: iter(ops))
    first = History(workload.chip, workload, Area(), [EMPTY], 0)
    trace = first.run(workload.script)
    links = [
        cut
        for cut in trace.cuts(first_call=3)
        if cut.tear == "unstable"
        and trace.phase(cut) == "journal"
        and (step := trace.steps[trace._index(cut)]).operation.kind == "program"
        and not step.operation.address % geometry.pages_per_block
    ]
    for seed in range(12):
        second = History(trace.crash(links[-1], str(seed)), workload, Area(), first.allowed(links[-1]), 0)
        recovery = second.run(lambda _: iter(()))
        for cut in [cut for cut in recovery.cuts() if cut.tear == "clean"]:
            require_clean(recovery.crash(cut, str(seed)))
