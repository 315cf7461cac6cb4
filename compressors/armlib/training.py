"""Trains ARMlib's models: one for each layout that the programs use, or several for their code."""

import random
from collections.abc import Callable, Iterator, Sequence

from ..coder import Block, Training
from ..support.parallel import payload_sizes, run_all
from ..training.sampling import by_label
from ._coding import NODE_LIMIT, TREE_COUNTS
from ._growing import Corpus
from .model import ArmlibCodec, Tree, dump_model
from .settings import Layout, Settings
from .sorting import sort_blocks

_MIN_BLOCKS = 4
_ROW_MEMORY = 450 << 20  # For the rows of all the trees that grow at once.
_MAX_BLOCKS = 8192


def grow_model(
    layout: Layout, blocks: Sequence[Block], settings: Settings, jobs: int, advance: Callable[[float], None]
) -> bytes:
    """`advance` is told each share of the work as it is finished."""
    corpus = Corpus(layout, [block.data for block in blocks], [block.offset for block in blocks])
    jobs = min(jobs, _ROW_MEMORY // (corpus.bytes_to_grow + 1))
    places, price = range(min(8, TREE_COUNTS[layout])), settings.price

    def grow(place: int) -> list[Tree]:
        trees = corpus.grow(
            place,
            settings.asked(place),
            settings.boostable,
            settings.nodes,
            price,
            settings.caution,
            settings.toll,
        )
        advance(1 / len(places) if price == settings.price else 0)
        return [Tree(*tree) for tree in trees]

    while True:
        trees = [tree for kind in zip(*run_all(grow, places, jobs), strict=True) for tree in kind]
        if sum(t.nodes for t in trees) <= NODE_LIMIT:
            return dump_model(layout, trees)
        price *= 2


def _thin(blocks: list[Block], limit: int) -> list[Block]:
    return [blocks[len(blocks) * i // limit] for i in range(limit)] if len(blocks) > limit else blocks


def _divide(layout: Layout, blocks: list[Block], settings: Settings, training: Training) -> list[list[Block]]:
    """A group for each model. The papers draw them at random; clusters let each model specialise."""
    count = min(settings.models, len(blocks) // _MIN_BLOCKS)
    if count < 2 or layout in (Layout.WORDS, Layout.BYTES):
        return [blocks]
    if settings.published:
        labels = random.Random(training.seed).choices(range(count), k=len(blocks))
    else:
        from ..training.clustering import cluster_blocks

        labels = cluster_blocks([block.data for block in blocks], count, training.seed)
        # Byte frequencies are only a start: each block moves to the trial model that codes it best.
        columns = []
        for group in by_label(blocks, labels):
            trial = grow_model(
                layout, _thin(group, 1 + len(group) // 4), settings, training.jobs, lambda _: None
            )
            columns.append(
                payload_sizes(ArmlibCodec(trial), blocks, [len(b.data) for b in blocks], training.jobs)
            )
        labels = [row.index(min(row)) for row in zip(*columns, strict=True)]
    return by_label(blocks, labels)


def train_models(training: Training) -> Iterator[bytes]:
    settings = Settings.from_options(training.options)
    groups = [
        (layout, _thin(group, _MAX_BLOCKS))
        for layout, numbers in sort_blocks(training, settings).items()
        if len(numbers) >= _MIN_BLOCKS
        for group in _divide(layout, [training.blocks[n] for n in numbers], settings, training)
    ]
    # The largest first: the sizes that it reaches let the other models' encoders stop early.
    groups.sort(key=lambda group: -len(group[1]))
    total, done = sum(len(blocks) for _, blocks in groups), 0.0
    for layout, blocks in groups:

        def advance(share: float, weight: float = len(blocks) / total) -> None:
            nonlocal done
            done += share * weight
            training.progress(done)

        yield grow_model(layout, blocks, settings, training.jobs, advance)
