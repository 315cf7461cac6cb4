"""Bitmask on real code: `python -m tests.bench.bitmask [--corpus DIR ...]`.

Each DIR is a root filesystem; the default is the four ARM trees of `images/fetch`. Code is every block
that lies wholly inside an executable ELF section.
"""

import argparse
import time
from pathlib import Path

from elftools.common.exceptions import ELFError
from elftools.elf.constants import SH_FLAGS
from elftools.elf.elffile import ELFFile

from compressors import BLOCK_SIZE, Block
from compressors.bitmask import BitmaskCoder
from compressors.bitmask.trainer import build_model
from compressors.registry import find_coder
from tests.bench.harness import corpus

ROUNDS = 7
BATCH = 32  # blocks in the kernel's largest read request


def code_blocks(root):
    blocks = []
    for number, path in enumerate(sorted(root.rglob("*"))):
        if path.is_symlink() or not path.is_file():
            continue
        with path.open("rb") as file:
            try:
                headers = [section.header for section in ELFFile(file).iter_sections()]
            except ELFError:
                continue
            for header in headers:
                if header.sh_flags & SH_FLAGS.SHF_EXECINSTR:
                    start = header.sh_offset + -header.sh_offset % BLOCK_SIZE
                    file.seek(start)
                    for offset in range(
                        start, header.sh_offset + header.sh_size - BLOCK_SIZE + 1, BLOCK_SIZE
                    ):
                        blocks.append(Block(file.read(BLOCK_SIZE), offset, number))
    return blocks


def timed(function, *arguments):
    start = time.process_time()
    result = function(*arguments)
    return result, time.process_time() - start


def decode_all(codec, batches):
    for batch in batches:
        codec.decode(*batch)


def measure(blocks):
    data, offsets = [block.data for block in blocks], [block.offset for block in blocks]
    total = len(blocks) * BLOCK_SIZE
    contenders = [("zlib", find_coder("zlib").load(b""), b"", 0.0)]
    for selection in ("frequency", "mbsds"):
        model, seconds = timed(build_model, blocks, selection)
        contenders.append((f"bitmask, {selection}", BitmaskCoder().load(model.dump()), model.dump(), seconds))
    rows, work = [], []
    for name, codec, model, training in contenders:
        payloads, encoding = timed(codec.encode, data, offsets, [2 * BLOCK_SIZE] * len(data))
        lengths = [BLOCK_SIZE] * len(data)
        if codec.decode(payloads, lengths, offsets) != data:
            raise SystemExit(f"{name} did not give the blocks back")
        ratio = (sum(map(len, payloads)) + len(model)) / total
        rows.append(
            f"| {name} | {ratio:.2%} | {len(model):,} | {training:.2f} | {total / encoding / 1e6:.0f} |"
        )
        starts = range(0, len(data), BATCH)
        work.append(
            (codec, [[column[k : k + BATCH] for column in (payloads, lengths, offsets)] for k in starts])
        )
    rounds = [[timed(decode_all, *job)[1] for job in work] for _ in range(ROUNDS)]
    best = [min(times) for times in zip(*rounds, strict=True)]
    print("| coder | ratio | model, bytes | training, s | encoding, MB/s | decoding, MB/s | against zlib |")
    print("|---" * 7 + "|")
    for row, seconds in zip(rows, best, strict=True):
        print(f"{row} {total / seconds / 1e6:,.0f} | {best[0] / seconds:.1f} |")


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.bench.bitmask", description=__doc__)
    parser.add_argument("--corpus", type=Path, action="append", metavar="DIR")
    for root in parser.parse_args().corpus or map(corpus, ("armel", "other", "arm64", "armhf")):
        blocks = code_blocks(root)
        if not blocks:
            parser.error(f"{root} holds no ELF file with a whole block of code")
        print(f"\n{root.name}: {len(blocks) * BLOCK_SIZE / 1e6:.1f} MB of code\n")
        measure(blocks)


if __name__ == "__main__":
    main()
