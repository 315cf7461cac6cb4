"""Reads the root pointer of format 1: a fixed chain of up to three rings, with no seals."""

import struct
from typing import NamedTuple

from ..errors import Damage
from .pages import Pages
from .probe import Newest, Probe
from .record import Record


class Chain(NamedTuple):
    anchor: Newest
    firsts: dict[int, Record]  # of the anchor
    last: Record
    unsettled: bool  # a cut has left something half written
    suspect: bool  # a newer block may be lost: nothing in these records would show it


def load_chain(pages: Pages, probe: Probe, found: Record) -> Chain:
    rings, blocks = [], found.blocks
    unsettled = suspect = False
    for level in range(found.depth):
        if any(block >= pages.geometry.blocks for block in blocks):
            raise Damage("the root pointer names impossible erase blocks")
        good = [block for block in blocks if not pages.nand.is_bad(block)]
        records = probe.firsts(good, thorough=True).items()
        firsts = {block: first for block, first in records if (first.level, first.version) == (level, 1)}
        if not (newest := probe.current(firsts)):
            raise Damage("the root pointer is lost")
        rings.append((newest, firsts))
        unsettled |= newest.weak or newest.record.busy
        suspect |= good[(good.index(newest.block) + 1) % len(good)] not in firsts
        blocks = struct.unpack_from("<3I", newest.record.payload.ljust(12, b"\xff"))
    if not rings:
        raise Damage("the root pointer is malformed")
    return Chain(*rings[0], rings[-1][0].record, unsettled, suspect)
