"""Finds identical files: training counts them once, and an image stores them once."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

from ..coder import BLOCK_SIZE, SourceFile

_STEP = 64 * BLOCK_SIZE
_ZEROS = bytes(BLOCK_SIZE)


def data_blocks(file: SourceFile) -> Iterator[tuple[int, bytes]]:
    """The blocks that are not all zeros, with their offsets: the same wherever the source keeps holes."""
    done = 0
    for start, length in file.extents() if file.extents else [(0, file.size)]:
        end = min(file.size, start + length + -(start + length) % BLOCK_SIZE)
        for offset in range(max(done, start - start % BLOCK_SIZE), end, _STEP):
            data = bytes(file.read(offset, min(_STEP, end - offset)))
            for at in range(0, len(data), BLOCK_SIZE):
                if not _ZEROS.startswith(block := data[at : at + BLOCK_SIZE]):
                    yield offset + at, block
        done = max(done, end)


def _digest(file: SourceFile, blocks: int | None = None) -> bytes:
    digest = hashlib.sha256()
    for offset, block in islice(data_blocks(file), blocks):
        digest.update(offset.to_bytes(8, "little") + block)
    return digest.digest()


def identical_groups(files: Sequence[SourceFile]) -> list[list[int]]:
    """The files' indexes by content, all in rising order. A file is read only as far as it must be."""
    tests: list[Callable[[SourceFile], object]] = [
        lambda file: file.size,
        lambda file: file.size > _STEP and _digest(file, 1),
        _digest,
    ]
    groups = [list(range(len(files)))]
    for test in tests:
        finer: dict[tuple[int, object], list[int]] = {}
        for number, group in enumerate(groups):
            for index in group:
                finer.setdefault((number, len(group) > 1 and test(files[index])), []).append(index)
        groups = list(finer.values())
    return sorted(groups)
