"""Trains zstd dictionaries: one for each cluster of the blocks that a dictionary can win."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import zstandard

from ..coder import Training
from ..support.packing import pack
from ..support.parallel import run_all
from ..training.clustering import cluster_blocks
from ..training.sampling import by_label
from .codec import QUICK_LEVEL, dump_dictionaries, make_packer

_MIN_BLOCKS = 8
_BLOCKS_PER_CLUSTER = 400
_MAX_CLUSTERS = 6
_LARGEST = 512 << 10
_SMALLEST = 1 << 10
_JUDGING_LEVEL = 6  # Ranks dictionaries like the level that is stored, at a tenth of the time.
_BEST_SHARE = 0.93  # What the stored level makes of a size at the judging level.
_JUDGED_BLOCKS = 600
_SEGMENT = 400  # Bytes in each piece that zstd copies into a dictionary.
_OUT_OF_REACH = 0.85  # Of a quick trial's size: below this, the best search will not catch up.
_LEAST_GAIN = 0.02  # Of all that is stored.


class _Fit(NamedTuple):
    profit: float
    content: bytes


def _dictionary(blocks: Sequence[bytes], size: int) -> bytes:
    """Empty if zstd finds too little to learn from."""
    try:
        trained = zstandard.train_dictionary(
            size, list(blocks), k=_SEGMENT, d=8, split_point=1.0, accel=2, level=_JUDGING_LEVEL, dict_id=1
        )
    except zstandard.ZstdError:
        return b""
    return trained.as_bytes()


def _sizes(content: bytes, level: int, blocks: Sequence[bytes]) -> list[int]:
    return list(map(make_packer(level, content).size, blocks))


def _fit(training: Training, members: Sequence[int]) -> _Fit:
    """The dictionary for these blocks whose size pays best."""
    blocks = [training.blocks[i].data for i in members]
    best = _Fit(0.0, b"")
    if len(blocks) < _MIN_BLOCKS:
        return best
    judged = members[:: 1 + len(members) // _JUDGED_BLOCKS]
    weight = training.scale * len(members) / len(judged)
    size = min(_LARGEST, sum(map(len, blocks)) // 6)
    while size >= _SMALLEST and (content := _dictionary(blocks, size)):
        sizes = _sizes(content, _JUDGING_LEVEL, [training.blocks[i].data for i in judged])
        saved = sum(
            max(0.0, training.sizes[i] - _BEST_SHARE * own) for i, own in zip(judged, sizes, strict=True)
        )
        profit = saved * weight - len(pack(content))
        if profit <= best.profit and best.content:
            break
        best = max(best, _Fit(profit, content))
        size //= 2
    return best


def _is_hopeless(training: Training) -> bool:
    """Whether a few blocks show that other models leave too little for the slow training and search."""
    judged = range(0, len(training.blocks), 1 + len(training.blocks) // _JUDGED_BLOCKS)
    if judged.step == 1:
        return False
    data = [block.data for block in training.blocks]
    trial = _sizes(
        _dictionary(data[:: 1 + len(data) // 2048], _LARGEST // 2), QUICK_LEVEL, data[:: judged.step]
    )
    sizes = [training.sizes[i] for i in judged]
    pairs = zip(judged, sizes, trial, strict=True)
    gain = sum(max(0.0, size - _OUT_OF_REACH * own) for i, size, own in pairs if size < len(data[i]))
    return gain < _LEAST_GAIN * sum(sizes)


def _contestable(training: Training) -> list[int]:
    """The blocks that compress, less those where another model is far ahead of a trial dictionary."""
    blocks = training.blocks
    if _is_hopeless(training):
        return []
    members = [i for i, block in enumerate(blocks) if training.sizes[i] < len(block.data)]
    taken = [i for i in members if training.winners[i] not in ("zlib", "zstd")]
    data = [blocks[i].data for i in taken]
    trial = _sizes(_dictionary(data, _LARGEST // 2), QUICK_LEVEL, data) if taken else []
    lost = {i for i, size in zip(taken, trial, strict=True) if training.sizes[i] < _OUT_OF_REACH * size}
    return [i for i in members if i not in lost]


def _clusters(training: Training, members: Sequence[int]) -> list[list[int]]:
    """Blocks that look alike, each then moved to the cluster whose dictionary suits it best."""
    count = min(_MAX_CLUSTERS, len(members) // _BLOCKS_PER_CLUSTER)
    if count < 2:
        return []
    blocks = [training.blocks[i].data for i in members]

    def trial(group: Sequence[int]) -> list[int]:
        data = [training.blocks[i].data for i in group]
        return _sizes(_dictionary(data, min(_LARGEST, sum(map(len, data)) // 24)), QUICK_LEVEL, blocks)

    columns = run_all(trial, by_label(members, cluster_blocks(blocks, count, training.seed)), training.jobs)
    return by_label(members, [row.index(min(row)) for row in zip(*columns, strict=True)])


def train_model(training: Training) -> Iterator[bytes]:
    members = _contestable(training)
    training.progress(0.1)
    clusters = _clusters(training, members)
    training.progress(0.4)
    # With blocks enough for every cluster, one dictionary is too small to be worth a try.
    together = members if len(clusters) < _MAX_CLUSTERS else []
    whole, *parts = run_all(lambda group: _fit(training, group), [together, *clusters], training.jobs)
    training.progress(0.8)
    fits = parts if sum(part.profit for part in parts) > whole.profit else [whole]
    if contents := [fit.content for fit in fits if fit.content]:
        yield dump_dictionaries(contents)
