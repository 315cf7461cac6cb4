"""Synthetic XML on which the xml coder earns its model. The same under every Python."""

import hashlib

_SYLLABLES = (
    "ba",
    "ke",
    "li",
    "mo",
    "nu",
    "pra",
    "sti",
    "tho",
    "ven",
    "wu",
    "xa",
    "zor",
    "dal",
    "fi",
    "gre",
    "ho",
)
_BUSES = ("i2c", "spi", "uart", "can")


def _word(draws):
    return "".join(_SYLLABLES[draw % 16] for draw in draws)


def board(label, count):
    """Devices whose attributes follow from a constant, a sibling, the parent or the previous element."""
    lines = ['<?xml version="1.0" encoding="UTF-8"?>', f'<board name="{label}">']
    for number in range(count):
        draw = hashlib.shake_128(f"{label} {number}".encode()).digest(64)
        name, bus, clock = _word(draw[:3]), _BUSES[draw[3] % 4], _word(draw[4:6])
        lines.append(f'  <device id="{number}" name="{name}" label="{name}" bus="{bus}" status="okay">')
        if draw[6] < 24:
            lines.append(f"    <!-- revision {draw[7]} -->")
        for index in range(1 + draw[8] % 4):
            at = 10 + 6 * index
            lines.append(
                f'    <register owner="{name}" clock="{clock}" offset="0x{4 * index:02x}"'
                f" width='{8 << draw[at] % 3}' reset=\"{draw[at + 1] % 100}\"/>"
            )
        lines += [f"    <note>{_word(draw[40:42])} &amp; {_word(draw[42:45])}</note>", "  </device>"]
    return "\n".join([*lines, "</board>", ""]).encode()


def files() -> dict[str, bytes]:
    return {f"{label}.xml": board(label, 120) for label in ("alpha", "beta", "gamma")}
