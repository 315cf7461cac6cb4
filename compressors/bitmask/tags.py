"""Chooses the kinds of codeword that a model offers, and the lengths of their prefix codes."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cache

from ._kernel import CODE_BITS, EARLIER, ESCAPE, LARGE, RUN, TAGS, tag_exists

# A rarer tag would take more of the code space than it earns.
_RAREST = 1 / (2 << CODE_BITS)
_MAX_TAGS = 512


@cache
def first_guess() -> bytes:
    """Prices for the first parse, which offers every tag that the encoder can search quickly."""
    lengths = bytearray(TAGS)
    for tag in filter(tag_exists, range(TAGS)):
        source, shape = divmod(tag, 256)
        masks = shape.bit_count()
        if source >= RUN:
            lengths[tag] = 6
        elif not LARGE <= source < EARLIER or masks <= 2 or shape in (0b111, 0b1111):
            # Immediates and branch targets fill the low nibbles, so those shapes are the likely ones.
            lengths[tag] = 4 if not shape else 6 if not shape & (shape + 1) else min(6 + masks, CODE_BITS)
    return bytes(lengths)


def fit_lengths(uses: Sequence[int]) -> bytes:
    """A prefix code for the tags in common use, and for those without which some block would suffer."""
    least = max(2, sum(uses) * _RAREST)
    common = Counter({tag: count for tag, count in enumerate(uses) if count >= least})
    weights = dict(common.most_common(_MAX_TAGS))
    longest_run = RUN * 256 + 6
    for tag in (ESCAPE, longest_run):
        weights.setdefault(tag, 1)
    lengths = _package_merge(weights)
    return bytes(lengths[tag] for tag in range(TAGS))


def _package_merge(weights: Mapping[int, int]) -> Counter[int]:
    """The lengths of the best prefix code that has none above CODE_BITS."""
    leaves = sorted((weight, [tag]) for tag, weight in weights.items())
    row = leaves
    for _ in range(CODE_BITS - 1):
        pairs = [(a[0] + b[0], a[1] + b[1]) for a, b in zip(row[::2], row[1::2], strict=False)]
        row = sorted(leaves + pairs)
    return Counter(tag for _, tags in row[: 2 * len(leaves) - 2] for tag in tags)
