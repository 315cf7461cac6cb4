"""Trains a bitmask model, after a small trial has shown that one may pay."""

from collections.abc import Sequence
from itertools import pairwise
from math import ceil
from typing import TypeVar

from ..coder import Block, Coder, Training
from ..policy import surcharge
from ..registry import find_coder
from ._kernel import MAX_ENTRIES, RANGE_STARTS, Encoder, has_words, select
from .model import BitmaskModel
from .tags import first_guess, fit_lengths

_T = TypeVar("_T")

# Sample sizes in blocks. They bound the time of training, whatever the size of the tree.
_TRIAL_BLOCKS = 64
_DICTIONARY_BLOCKS = 1024
_FITTING_BLOCKS = 192
_FITTING_ROUNDS = 3

# Bits that an entry saves on a word, against the wide masks that would code it otherwise.
_EXACT_SAVING = 12
_MASKED_SAVING = {"mbsds": 2, "frequency": 0}
_ENTRY_COST = 24


def _spread(items: Sequence[_T], count: int) -> list[_T]:
    count = min(count, len(items))
    return [items[(2 * k + 1) * len(items) // (2 * count)] for k in range(count)]


def build_model(
    blocks: Sequence[Block], selection: str, scale: float = 1, rounds: int = _FITTING_ROUNDS
) -> BitmaskModel:
    """A model for these blocks, each of which stands for `scale` blocks of the tree."""
    sample = _spread(blocks, _DICTIONARY_BLOCKS)
    scale *= max(1, len(blocks) / _DICTIONARY_BLOCKS)
    # A word that one block alone holds is no evidence of anything, however small the sample.
    floor = max(_EXACT_SAVING + 1, ceil(_ENTRY_COST / scale))
    entries = select(sample, _EXACT_SAVING, _MASKED_SAVING[selection], floor, MAX_ENTRIES)
    sample = _spread(blocks, _FITTING_BLOCKS)
    lengths = first_guess()
    for rounds_left in reversed(range(rounds)):
        _, tag_uses, entry_uses = Encoder(entries, lengths).survey(sample)
        lengths = fit_lengths(tag_uses)
        if rounds_left:
            # The shortest indexes go to the entries used most. Beyond these, uses are too few to rank by.
            ranked = sorted(range(min(len(entries), RANGE_STARTS[-2])), key=lambda k: -entry_uses[k])
            entries[: len(ranked)] = [entries[k] for k in ranked]
    # Order within a range is free, and sorted entries are stored in fewer bytes.
    ranges = pairwise([*RANGE_STARTS, MAX_ENTRIES])
    return BitmaskModel([word for start, end in ranges for word in sorted(entries[start:end])], lengths)


def _allowance(training: Training, index: int, coder: Coder) -> int:
    """The payload size below which `coder` takes this block from its present winner."""
    winner = training.winners[index]
    theirs = 0 if winner == "none" else surcharge(find_coder(winner), training.policy)
    return training.sizes[index] + theirs - surcharge(coder, training.policy)


def _pays(training: Training, coder: Coder, candidates: Sequence[int], model: BitmaskModel) -> bool:
    """Whether the savings on a few of the candidates, scaled up to the tree, exceed the model's size."""
    judged = _spread(candidates, _TRIAL_BLOCKS)
    sizes, _, _ = Encoder(*model).survey([training.blocks[k] for k in judged])
    gain = sum(max(0, _allowance(training, k, coder) - size) for k, size in zip(judged, sizes, strict=True))
    return gain * training.scale * len(candidates) / len(judged) > len(model.dump())


def propose(training: Training, coder: Coder) -> list[BitmaskModel]:
    """One model, or none if the tree has too few blocks that `coder` is likely to win."""
    alone = all(winner == "none" for winner in training.winners)
    candidates = [k for k, block in enumerate(training.blocks) if alone or has_words(block.data)]
    if not candidates:
        return []
    blocks = [training.blocks[k] for k in candidates]
    selection = training.options.get("select", "mbsds")
    # The trial model is judged on the very blocks it learns from, so it errs towards going on.
    if len(blocks) > _TRIAL_BLOCKS:
        trial = build_model(_spread(blocks, _TRIAL_BLOCKS), "frequency", rounds=2)
        if not _pays(training, coder, candidates, trial):
            return []
    training.progress(0.2)
    model = build_model(blocks, selection, training.scale)
    return [model] if _pays(training, coder, candidates, model) else []
