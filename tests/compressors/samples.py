"""Small synthetic files on which every general and ARM coder earns its place. The same under every Python."""

import hashlib
import struct

from compressors import SourceFile
from tests.compressors.bitmask.samples import sample_files, to_bytes

EM_ARM, EM_AARCH64 = 40, 183


def noise(label, size):
    return hashlib.shake_128(label.encode()).digest(size)


def _draws(label, count):
    return struct.unpack(f"<{count}I", noise(label, 4 * count))


def elf(code, data=b"", *, machine=EM_ARM, order="<", sections=True):
    """A program with its code at offset 4096 and its data after that. One segment maps the code."""
    wide = machine == EM_AARCH64
    header, segment, section = ("HHIQQQIHHHHHH", "IIQQQQQQ", "IIQQQQIIQQ")
    if not wide:
        header, segment, section = ("HHIIIIIHHHHHH", "8I", "10I")
    header, segment, section = (struct.Struct(order + layout) for layout in (header, segment, section))
    start, size = 16 + header.size, len(code)
    table = 4096 + size + len(data) if sections else 0
    head = b"\x7fELF" + bytes([1 + wide, 1 + (order == ">"), 1]).ljust(12, b"\0")
    head += header.pack(
        3, machine, 1, 0, start, table, 0, start, segment.size, 1, section.size, 3 * sections, 0
    )
    place = (4096, 4096, 4096, size, size)
    head += segment.pack(1, 5, *place, 4096) if wide else segment.pack(1, *place, 5, 4096)
    tail = bytes(section.size) + section.pack(0, 1, 6, 4096, 4096, size, 0, 0, 4, 0)
    tail += section.pack(0, 1, 3, 0, 4096 + size, len(data), 0, 0, 4, 0)
    return head.ljust(4096, b"\0") + code + data + tail * sections


def a32_code(label, size):
    """Loads, arithmetic, stores and calls, whose registers follow from the instruction before."""
    words, last = [], 0
    for draw in _draws(label, size // 4):
        kind, new, small = draw % 8, draw >> 3 & 7, draw >> 6 & 15
        if kind < 3:
            words.append(0xE5900000 | last << 16 | new << 12 | 4 * small)
        elif kind < 5:
            words.append(0xE2800000 | last << 16 | new << 12 | small)
        elif kind < 7:
            words.append(0xE58D0000 | last << 12 | 4 * small)
        else:
            words.append(0xEB000000 | (0x9000 + 0x111 * small - len(words)) & 0xFFFFFF)
        last = new if kind < 5 else last
    return to_bytes(words)


def a64_code(label, size):
    words, last = [], 0
    for draw in _draws(label, size // 4):
        new, small = draw >> 3 & 7, draw >> 6 & 15
        opcode = (0xF9400000, 0x91000000, 0xB9400000, 0xD1000000)[draw % 4]
        words.append(opcode | small << 10 | last << 5 | new)
        last = new
    return to_bytes(words)


def thumb_code(label, size):
    halves, last = [], 0
    for draw in _draws(label, size // 2):
        new, small = draw >> 3 & 7, draw >> 6 & 7
        if draw % 4:
            halves.append((0x6800, 0x1C00, 0x0000)[draw % 4 - 1] | small << 6 | last << 3 | new)
        else:
            halves += [0xF8D0 | last, new << 12 | 4 * small]
        last = new
    return struct.pack(f"<{size // 2}H", *halves[: size // 2])


def notice(label, lines):
    """Text made of long lines that other notices share, as licences and settings are."""
    return b"".join(
        b"option %s = %d\n" % (noise(f"line {draw % 60}", 30).hex().encode(), draw >> 28)
        for draw in _draws(label, lines)
    )


def _key_ring(label):
    """Ten of 40 keys. Alone it hardly shrinks, so ARMlib leaves it to zstd's dictionary."""
    numbers = sorted(range(40), key=lambda number: noise(f"{label} {number}", 4))[:10]
    return b"".join(b"a key:" + noise(f"key {number}", 150) for number in numbers)


def _short_repeats(label, size):
    """Three-byte words, which deflate matches and zstd does not."""
    words = noise(label + " words", 3 * 100)
    return b"".join(words[draw % 100 * 3 :][:3] for draw in _draws(label, size // 3))


def files() -> dict[str, bytes]:
    """Default training keeps zstd, armlib and bitmask models for these, and each of them and zlib
    wins a block."""
    return {
        "program": elf(a32_code("program", 10 * 4096 + 1200), noise("constants", 500)),
        **{f"notice-{n}.txt": notice(f"notice {n}", 20 + n) for n in range(24)},
        **{f"ring-{n}.keys": _key_ring(f"ring {n}") for n in range(24)},
        **sample_files(),
        "words.dat": _short_repeats("words", 4000),
        "noise.bin": noise("noise", 5000),
    }


def sources(contents):
    """What `train` takes, from files by name."""
    return [
        SourceFile(name.encode(), len(data), lambda offset, length, data=data: data[offset : offset + length])
        for name, data in contents.items()
    ]


def blocks_of(contents):
    """The blocks of these files, and their offsets."""
    places = [(data, at) for data in contents.values() for at in range(0, len(data), 4096)]
    return [data[at : at + 4096] for data, at in places], [at for _, at in places]
