"""JFFS2's nodes of every type, with valid checksums: of mkfs.jffs2, and of a kernel."""

from collections import defaultdict

from tncfs.foreign.dump import find_all
from tncfs.foreign.jffs2 import nodes
from tncfs.foreign.jffs2.nodes import LITTLE, checksum

from tests.fuzz.flash_images import damaged, exercise, kernel_dump, made
from tests.tools.foreign.images import make_jffs2


def places(data):
    by_type = defaultdict(list)
    for at in find_all(data, LITTLE.magic):
        if header := LITTLE.header_at(data, at):
            by_type[header[0]].append((at, min(header[1], 200)))
    return list(by_type.values())


def small(options):
    return made(lambda *where: make_jffs2(*where, options, erase_size=8192, summaries=not options))


OPTIONS = ("", "-x zlib --pad=65536", "-n -X lzo -x zlib -x rtime")
IMAGES = [(data, places(data)) for data in (*map(small, OPTIONS), kernel_dump("jffs2"))]


def reseal(data, at):
    def number(offset, size):
        return int.from_bytes(data[at + offset : at + offset + size], "little")

    def seal(offset, start, length):
        data[at + offset : at + offset + 4] = checksum(data[at + start : at + start + length]).to_bytes(
            4, "little"
        )

    seal(8, 0, 8)
    kind = number(2, 2)
    if kind == nodes.INODE:
        seal(60, 68, min(number(48, 4), 1 << 17))
        seal(64, 0, 60)
    elif kind == nodes.NAME:
        seal(32, 0, 32)
        seal(36, 40, number(28, 1))
    elif kind == nodes.XATTR:
        seal(24, 32, number(21, 1) + 1 + number(22, 2))
        seal(28, 0, 28)
    elif kind == nodes.REFERENCE:
        seal(24, 0, 24)


def run(rng):
    data, by_type = rng.choices(IMAGES, (5, 5, 5, 1))[0]
    exercise(damaged(rng, data, rng.choice(by_type), reseal))
