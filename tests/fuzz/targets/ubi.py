"""UBI's headers and volume table, with valid checksums, with and without spare areas."""

from tncfs.foreign.ubi.records import checksum

from tests.fuzz.flash_images import damaged, exercise, made
from tests.tools.foreign.images import make_ubi, with_spare

BLOCK = 16384
IMAGE = made(lambda root, folder: make_ubi(root, folder, lebs=30))
HEADERS = [(at + inside, 64) for at in range(0, len(IMAGE), BLOCK) for inside in (0, 256)]
RECORDS = [(block * BLOCK + 512 + 172 * id, 172) for block in (0, 1) for id in (0, 1, 2, 5)]


def reseal(data, at):
    end = at + (168 if at % BLOCK >= 512 else 60)
    data[end : end + 4] = checksum(data[at:end]).to_bytes(4, "big")


def run(rng):
    data = damaged(rng, IMAGE, rng.choice((HEADERS, HEADERS[:4], RECORDS)), reseal)
    if rng.random() < 0.3:  # the same change in every block, or it would only be one stranger
        data = data.replace(IMAGE[:64], data[:64])
    exercise(with_spare(data, 512, 16) if rng.random() < 0.05 else data)
