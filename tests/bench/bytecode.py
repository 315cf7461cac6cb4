"""The bytecode coder on real classes: `python -m tests.bench.bytecode [--corpus DIR ...]`.

Each DIR is a tree of class files; the default is `images/fetch java`.
"""

import argparse
import random
import statistics
import time
from collections import defaultdict
from pathlib import Path

import tncfs

from compressors.bytecode import BytecodeCoder
from compressors.bytecode.classfile import basic_blocks, read_methods
from compressors.bytecode.patterns import Code, clustered_patterns, plain_patterns, rank
from compressors.bytecode.selection import first_heuristic, select
from tests.bench.harness import corpus, fresh, table
from tests.fuzz.coders import split, trained_models

PACKAGE_BYTES = range(121, 3999)  # of method code in the thesis's packages
SAMPLE_BYTES = 48 << 10
CANDIDATES = 400


def timed(function, *arguments):
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def image_row(root):
    sizes = []
    for coders in ["zlib"], ["zlib", "zstd"], None:
        start = time.process_time()
        with fresh(root=root, coders=coders) as (image, _):
            seconds = time.process_time() - start
            sizes.append(tncfs.info(image)["used_bytes"])
    return *sizes, *(f"{1 - sizes[2] / rival:.1%}" for rival in sizes[:2]), f"{seconds:.0f}"


def coder_row(contents, heuristic):
    (model,), training = timed(lambda: trained_models("bytecode", contents, heuristic=heuristic))
    codec, loading = timed(BytecodeCoder().load, model)
    blocks, offsets, _ = zip(*split(contents), strict=True)
    payloads, encoding = timed(codec.encode, blocks, offsets, [1 << 20] * len(blocks))
    taken = [row for row in zip(payloads, blocks, offsets, strict=True) if row[0] is not None]
    payloads, blocks, offsets = zip(*taken, strict=True)
    decoded, decoding = timed(codec.decode, payloads, list(map(len, blocks)), offsets)
    assert decoded == list(blocks)
    size = sum(map(len, blocks))
    shares = size / sum(map(len, contents)), (sum(map(len, payloads)) + len(model)) / size
    speeds = (f"{size / seconds / 1e6:.1f}" for seconds in (encoding, decoding))
    return *(f"{share:.2%}" for share in shares), len(model), f"{training:.1f}", int(loading * 1000), *speeds


def savings(blocks, sample):
    """The share of code saved without and with wildcards, each by both heuristics."""
    code, small = Code(blocks), Code(sample)
    plain = plain_patterns(small)
    for patterns in plain, plain + clustered_patterns(small, random.Random(0)):
        for heuristic in "first", "second":
            chosen = select(rank(small, patterns)[:CANDIDATES], heuristic)
            yield first_heuristic(list(map(code.candidate, chosen.patterns))).saving / len(code.text)


def thesis_rows(classes):
    packages, everything = defaultdict(list), []
    for path, content in classes.items():
        found = [block for method in read_methods(content) for block in basic_blocks(method)]
        packages[path.parent] += found
        everything += found
    small = [blocks for blocks in packages.values() if len(Code(blocks).text) in PACKAGE_BYTES]
    columns = list(zip(*(savings(blocks, blocks) for blocks in small), strict=True))
    for name, pick in [("median", statistics.median), ("best", max)] if small else []:
        yield f"{name} of {len(small)} small packages", *(f"{pick(column):.1%}" for column in columns)
    size = len(Code(everything).text)
    sample = random.Random(0).sample(everything, len(everything) * min(SAMPLE_BYTES, size) // size)
    yield f"all {size:,} bytes", *(f"{share:.1%}" for share in savings(everything, sample))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--corpus", type=Path, action="append", metavar="DIR")
    roots = parser.parse_args().corpus or [corpus("java")]
    trees = {root: {path: path.read_bytes() for path in sorted(root.rglob("*.class"))} for root in roots}
    table(
        "Images of class files, used bytes",
        ["tree", "classes", "zlib", "zlib,zstd", "default", "below zlib", "below zstd", "mkfs, CPU s"],
        ((root.name, sum(map(len, trees[root].values())), *image_row(root)) for root in roots),
    )
    columns = ["taken", "ratio", "model", "training, s", "loading, ms", "encoding, MB/s", "decoding, MB/s"]
    table(
        "The bytecode coder",
        ["tree", "heuristic", *columns],
        (
            (root.name, heuristic, *coder_row(list(trees[root].values()), heuristic))
            for root in roots
            for heuristic in ("second", "none")
        ),
    )
    table(
        "Method code saved by macros alone, dictionary counted",
        ["tree", "code", "plain, first", "plain, second", "wildcards, first", "wildcards, second"],
        ((root.name, *row) for root in roots for row in thesis_rows(trees[root])),
    )


if __name__ == "__main__":
    main()
