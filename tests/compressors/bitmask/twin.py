"""The bitmask kernels in plain Python, after docs/formats/bitmask.md, with exhaustive searches."""

import struct
from collections import Counter
from itertools import accumulate

from tests.compressors.bitmask.samples import to_bytes

INDEX_BITS = [0, 4, 6, 8, 10, 12, 14] + [0, 2, 4, 6, 8, 10] * 2
FIRST = [0, 1, 17, 81, 337, 1361, 5457] + [1, 2, 6, 22, 86, 342] * 2
RUN_LENGTHS = [(2, 0), (3, 0), (4, 0), (5, 0), (6, 2), (10, 4), (26, 10)]
EARLIER, RUN = 7, 13


def move_calls(words, offset, sign):
    fields = [0xFFFFFF if word >> 24 == 0xEB else 0x3FFFFFF if word >> 26 == 0x25 else 0 for word in words]
    rows = enumerate(zip(words, fields, strict=True), offset // 4)
    return [word & ~field | (word + sign * position) & field for position, (word, field) in rows]


def read_words(block, offset):
    return move_calls(struct.unpack_from(f"<{len(block) // 4}I", block), offset, 1)


def differing(a, b):
    return sum(1 << nibble for nibble in range(8) if (a ^ b) >> 4 * nibble & 15)


def slot(model, index):
    return model.entries[index - 1] if 0 < index <= len(model.entries) else 0


def prefix_codes(lengths):
    """Tags by their code, written as the digits in stream order."""
    tags = sorted((length, tag) for tag, length in enumerate(lengths) if length)
    starts = accumulate((1 << 11 - length for length, _ in tags), initial=0)
    return {f"{start:011b}"[:length]: tag for start, (length, tag) in zip(starts, tags, strict=False)}


def decode(model, payload, length, offset):
    """The block and the tags of its codewords, or ValueError."""
    size = len(payload) - length % 4
    stream = "".join(f"{byte:08b}"[::-1] for byte in payload[:size])
    codes, at, words, tags = prefix_codes(model.lengths), 0, [], []

    def take(bits):
        nonlocal at
        at += bits
        return int(stream[at - bits : at][::-1] or "0", 2)

    while len(words) < length // 4:
        code = next((stream[at : at + n] for n in range(1, 12) if stream[at : at + n] in codes), None)
        if code is None:
            raise ValueError("no such code")
        at += len(code)
        tags.append(codes[code])
        source, shape = divmod(codes[code], 256)
        index = FIRST[source] + take(INDEX_BITS[source])
        if source >= EARLIER and index > len(words):
            raise ValueError("before the block")
        if source >= RUN:
            for _ in range(RUN_LENGTHS[shape][0] + take(RUN_LENGTHS[shape][1])):
                words.append(words[-index])
        else:
            base = words[-index] if source >= EARLIER else slot(model, index)
            words.append(base ^ sum(take(4) << 4 * nibble for nibble in range(8) if shape >> nibble & 1))
    if len(words) != length // 4 or (at + 7) // 8 != size:
        raise ValueError("wrong size")
    return to_bytes(move_calls(words, offset, -1)) + payload[size:], tags


def smallest_size(model, block, offset):
    """The size of the best payload there is, from trying every tag and index at every word."""
    words = read_words(block, offset)
    tags = [(*divmod(tag, 256), length) for tag, length in enumerate(model.lengths) if length]
    rest = [0] * (len(words) + 1)
    for i in reversed(range(len(words))):
        options = []
        for source, shape, length in tags:
            bits = length + INDEX_BITS[source]
            end = min(
                FIRST[source] + 2 ** INDEX_BITS[source], 1 + (i if source >= EARLIER else len(model.entries))
            )
            for index in range(FIRST[source], end):
                if source >= RUN:
                    least, extra = RUN_LENGTHS[shape]
                    for stop in range(i + least, min(i + least + 2**extra, len(words) + 1)):
                        if words[i:stop] == words[i - index : stop - index]:
                            options.append(bits + extra + rest[stop])
                elif (
                    not differing(words[i], words[i - index] if source >= EARLIER else slot(model, index))
                    & ~shape
                ):
                    options.append(bits + 4 * shape.bit_count() + rest[i + 1])
        rest[i] = min(options)
    return (rest[0] + 7) // 8 + len(block) % 4


def select(blocks, exact, masked, floor, room):
    """MBSDS on an explicit graph, in quadratic time."""
    frequency = Counter()
    for block in blocks:
        words = read_words(block.data, block.offset)
        recent = [words[i - 16 : i] if i >= 16 else [] for i in range(len(words))]
        rows = zip(words, recent, strict=True)
        hard = [word for word, before in rows if all(differing(word, b).bit_count() > 1 for b in before)]
        frequency.update(dict.fromkeys(hard, 1))
    edges = {a: {b for b in frequency if masked and differing(a, b).bit_count() == 1} for a in frequency}
    own = {word: count * exact for word, count in frequency.items()}

    def saving(word):
        return own[word] + masked * sum(frequency[other] for other in edges[word])

    entries = []
    while own and len(entries) < room and saving(best := max(own, key=saving)) >= floor:
        entries.append(best)
        covered = edges[best]
        for word in covered:
            own[word] -= masked * frequency[word]
        gone = covered | {best}
        edges = {word: set() if word in gone else others - gone for word, others in edges.items()}
        del own[best]
    return entries


def has_words(block):
    aligned, askew = (sum(block[i] == block[i - back] for i in range(4, len(block))) for back in (4, 3))
    return 2 * aligned > 3 * askew + len(block) // 16
