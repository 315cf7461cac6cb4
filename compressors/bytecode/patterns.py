"""Finds the patterns in a body of code, and what each would save alone."""

import random
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from .classfile import BasicBlock
from .clustering import build_tree, tree_patterns
from .model import Pattern

LONGEST = 10  # The most that one byte of wildcard flags describes.

_CLUSTERED_STRINGS = 400  # Distinct strings of each length; clustering takes quadratic time.
_PLAIN_PATTERNS = 200  # Of each length.


def entry_size(pattern: Pattern) -> int:
    """Dictionary bytes as the thesis counts them: the fixed bytes, an end mark, and any wildcard flags."""
    wildcards = pattern.count(None)
    return len(pattern) - wildcards + 1 + (-(-(len(pattern) - 2) // 8) if wildcards else 0)


class Candidate(NamedTuple):
    pattern: Pattern
    places: int
    """A bit for each place in the code where it starts. These occurrences do not overlap."""
    gain: int
    """Bytes saved at each: a macro takes one byte, and one for each wildcard."""
    cost: int

    def saving(self, places: int) -> int:
        return places.bit_count() * self.gain - self.cost


class Code:
    """Basic blocks, end to end. A macro is an opcode, so patterns start where instructions do."""

    def __init__(self, blocks: Sequence[BasicBlock]) -> None:
        self.text = b"".join(instruction for block in blocks for instruction in block)
        sizes = [len(instruction) for block in blocks for instruction in block]
        ends = list(accumulate(sum(map(len, block)) for block in blocks))
        self._starts = np.array([0, *accumulate(sizes)][:-1], np.int64)
        self._room = np.repeat(np.array(ends, np.int64), [len(block) for block in blocks]) - self._starts
        self._bytes = np.frombuffer(self.text, np.uint8)
        self._opcodes = self._bytes[self._starts]

    def windows(self, length: int) -> list[bytes]:
        return [self.text[at : at + length] for at in self._starts[self._room >= length].tolist()]

    def candidate(self, pattern: Pattern) -> Candidate:
        found = self._starts[(self._opcodes == pattern[0]) & (self._room >= len(pattern))]
        for offset, byte in enumerate(pattern):
            if offset and byte is not None:
                found = found[self._bytes[found + offset] == byte]
        places, free = bytearray(len(self.text) // 8 + 1), 0
        for at in found.tolist():
            if at >= free:
                places[at >> 3] |= 1 << (at & 7)
                free = at + len(pattern)
        gain = len(pattern) - pattern.count(None) - 1
        return Candidate(pattern, int.from_bytes(places, "little"), gain, entry_size(pattern))


def plain_patterns(code: Code) -> list[Pattern]:
    """The commonest strings of each length that occur more than once."""
    return [
        tuple(string)
        for length in range(2, LONGEST + 1)
        for string, count in Counter(code.windows(length)).most_common(_PLAIN_PATTERNS)
        if count > 1
    ]


def _trimmed(pattern: Pattern) -> Pattern:
    fixed = [offset for offset, byte in enumerate(pattern) if byte is not None]
    return pattern[fixed[0] : fixed[-1] + 1]


def clustered_patterns(code: Code, rng: random.Random) -> list[Pattern]:
    """The patterns that clustering finds in a random sample of the strings of each length."""
    found: list[Pattern] = []
    for length in range(2, LONGEST + 1):
        windows = code.windows(length)
        rng.shuffle(windows)
        sample: Counter[bytes] = Counter()
        for window in windows:
            sample[window] += 1
            if len(sample) == _CLUSTERED_STRINGS:
                break
        if sample:
            found += map(_trimmed, tree_patterns(build_tree(sample)))
    return found


def rank(code: Code, patterns: Iterable[Pattern]) -> list[Candidate]:
    """The distinct patterns that save something alone, the greatest saving first."""
    candidates = map(code.candidate, dict.fromkeys(patterns))
    paying = [candidate for candidate in candidates if candidate.saving(candidate.places) > 0]
    return sorted(paying, key=lambda candidate: -candidate.saving(candidate.places))
