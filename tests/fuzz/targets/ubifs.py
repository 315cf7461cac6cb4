"""UBIFS's nodes of every type, with valid checksums: of mkfs.ubifs, and of a kernel that left a journal."""

from collections import defaultdict

from tncfs.foreign.dump import find_all
from tncfs.foreign.ubi.records import checksum
from tncfs.foreign.ubifs import nodes

from tests.fuzz.flash_images import damaged, exercise, kernel_dump, made
from tests.tools.foreign.images import make_ubi


def places(data):
    by_type = defaultdict(list)
    for at in find_all(data, nodes.MAGIC):
        if node := nodes.node_in(data, at):
            by_type[nodes.kind_of(node)].append((at, min(len(node), 300)))
    return list(by_type.values())


def bare(compressor):
    return made(
        lambda *where: make_ubi(*where, lebs=30, options=f"-x {compressor} -f 3").with_suffix(".ubifs")
    )


IMAGES = [(data, places(data)) for data in (bare("lzo"), bare("zlib"), bare("zstd"), kernel_dump("ubifs"))]


def reseal(data, at):
    length = min(int.from_bytes(data[at + 16 : at + 20], "little"), 1 << 16)
    data[at + 4 : at + 8] = checksum(data[at + 8 : at + length]).to_bytes(4, "little")


def run(rng):
    data, by_type = rng.choices(IMAGES, (3, 3, 3, 1))[0]
    exercise(damaged(rng, data, rng.choice(by_type), reseal))
