"""What power cuts have left in the blocks around a ring's current one, and what a rotation must do about it.

A block whose erase was cut can read as whole at one mount, and as empty or as half of itself at the next. So
a writer can never be sure that the current block will last. It keeps the block before that too.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from .pages import Pages
from .probe import Newest, Probe, window
from .record import TOP, Record


class Plan(NamedTuple):
    """What one rotation erases."""

    spares: list[int]  # The blocks that may take the new record, in the order in which to try them.
    fallbacks: Sequence[int] = ()  # These are the last resort, since each may hold the only durable record.
    rivals: Sequence[int] = ()  # These might come back with the generation that the new block gets.
    strays: Sequence[int] = ()  # So might these, which are free blocks outside the ring.
    outdated: Sequence[int] = ()  # Older blocks to erase once the new record is durable.

    @property
    def skips_generation(self) -> bool:
        """The gap tells a later mount that there was a fallback. It also lets the new block outrank strays.

        Strays are erased only after the new record is durable, because they are free only by the checkpoint
        that this mount has read, and the next mount may read another.
        """
        return bool(self.fallbacks or self.strays)


class Leftovers:
    """The blocks around a ring's current one, as a mount found them. This only reads.

    Seals are read when they are asked for, so that a mount that never writes is spared those reads. Block
    numbers are the volume's in `ring`, `spares` and `Plan`. All others here are physical.
    """

    def __init__(
        self, pages: Pages, probe: Probe, ring: list[int], firsts: dict[int, Record], newest: Newest | None
    ) -> None:
        self._pages = pages
        self._current_block = newest.block if newest else None
        self._current = firsts[newest.block] if newest else None
        self._is_lone = newest is not None and newest.is_lone
        self._own = [pages.physical(block) for block in ring]
        self._without_records = [block for block in self._own if block not in firsts]
        # A rival may outrank the current block at another mount.
        self._rivals = [block for block in self._without_records if probe.may_hide_record(block)]
        self._older: dict[int, Record] = {}
        for block, first in firsts.items():
            if self._current is None or first.generation < self._current.generation:
                self._older[block] = first
            elif newest and block != newest.block:
                self._rivals.append(block)
        # A stray is a rival outside the ring: a cut rotation may have gone to a block that no record lists.
        self._outside: list[int] = []
        if self._current and self._current.ring == TOP:
            outside = [block for block in window(pages.chip) if block not in self._own]
            self._outside = [block for block in outside if not probe.holds_nodes(block)]
        broken = [block for block in self._outside if probe.may_hide_record(block)]
        self._strays = [block for block in broken if probe.first_record(block) is None]

    @property
    def has_rival(self) -> bool:
        return bool(self._rivals)

    def has_unsealed_block(self, ring: list[int]) -> bool:
        """Whether an older block lacks its seal, because a rotation or an erase was cut."""
        probe = Probe(self._pages)
        older = self._still_older(probe, ring)
        return any(not probe.is_sealed(block, first) for block, first in older.items())

    def has_badly_sealed_block(self, ring: list[int]) -> bool:
        """The same, or an older block has a seal that the next mount may not see."""
        probe = Probe(self._pages)
        older = self._still_older(probe, ring)
        return any(not probe.has_lasting_seal(block, first) for block, first in older.items())

    def plan(self, spares: list[int], is_free: Callable[[int], bool]) -> Plan:
        """For the first rotation, given the order that it would take if there had been no cut."""
        probe = Probe(self._pages)
        older = self._still_older(probe, spares)
        rivals = self._logical(self._find_rivals(probe, spares))
        # A stray that holds data has been erased since, so it hides nothing.
        strays = [block for block in self._logical(self._find_strays(probe)) if is_free(block)]
        fallbacks = [block for block in self._fallbacks(probe, older) if self._pages.logical(block) in spares]
        unsealed = [block for block in fallbacks if not probe.is_sealed(block, older[block])]
        expendable = [self._expendable(probe, predecessor=unsealed[0])] if len(unsealed) > 1 else []
        kept = [block for block in self._logical(fallbacks) if block not in expendable]
        rival_spares = [block for block in spares if block in rivals]
        plain_spares = [block for block in spares if block not in rivals + self._logical(fallbacks)]
        # A badly sealed block might pass for current if the new block were lost.
        badly_sealed = [block for block, record in older.items() if not probe.has_lasting_seal(block, record)]
        outdated = self._logical(badly_sealed)
        if kept or strays:
            # This rotation skips a generation. If it finishes, it must leave nothing that could come to look
            # like a second fallback, or `_expendable` might give up a block that a writer has relied on.
            outdated += [block for block in self._logical(list(older)) if block in spares]
        return Plan(rival_spares + plain_spares + expendable, kept, rivals, strays, outdated)

    def _expendable(self, probe: Probe, predecessor: int) -> int:
        """The block to erase when two rotations in a row were cut, so that two fallbacks lack a seal.

        If the second rotation never began its seal, its block may be half written. Then that block must go,
        although it is current: it has replaced nothing yet, and only one of the fallbacks may last. Otherwise
        the current block has both its copies, and the block before it is not needed.
        """
        assert self._current_block is not None, "a ring without a current block has no fallback"
        is_current_in_doubt = probe.is_seal_untouched(predecessor)
        return self._pages.logical(self._current_block if is_current_in_doubt else predecessor)

    def _find_rivals(self, probe: Probe, spares: list[int]) -> list[int]:
        """A mount does not look behind an erased page 0, but a half erased block can hide a record there."""
        unseen = [block for block in self._without_records if block not in self._rivals]
        unseen = [block for block in unseen if self._pages.logical(block) in spares]
        return self._rivals + [block for block in unseen if probe.may_hide_second_copy(block)]

    def _find_strays(self, probe: Probe) -> list[int]:
        """Those that the mount saw, and any whose record lies behind page 0 or has faded since."""
        found = list(self._strays)
        for block in self._outside:
            if record := probe.first_record(block):
                is_stray = record.ring == TOP and block not in self._older and block not in self._rivals
            else:
                is_stray = probe.may_hide_record(block) or probe.may_hide_second_copy(block)
            if is_stray and block not in found:
                found.append(block)
        return found

    def _logical(self, blocks: list[int]) -> list[int]:
        return [self._pages.logical(block) for block in blocks]

    def _still_older(self, probe: Probe, ring: list[int]) -> dict[int, Record]:
        """A block that has left the ring is free, and may have been given to data since the mount."""
        return {
            block: first
            for block, first in self._older.items()
            if self._pages.logical(block) in ring or probe.first_record(block) == first
        }

    def _is_unlisted(self, block: int) -> bool:
        """By the newest record. An exchange may have changed the ring since the block's first one."""
        return block not in self._own

    def _fallbacks(self, probe: Probe, older: dict[int, Record]) -> list[int]:
        """The older blocks that a later mount may fall back to, the newest first."""
        found: list[int] = []
        if self._current is None or not self._current.sealable:
            return found
        generation_above = self._current.generation
        for block in sorted(older, key=lambda block: older[block].generation, reverse=True):
            first = older[block]
            if probe.has_valid_seal(block, first):
                is_lone = probe.first_record_lacks_copy(found[-1]) if found else self._is_lone
                if is_lone:
                    # The block after this one has lost a copy. A mount would pass over it if this block
                    # looked unsealed, as it may once it is half erased.
                    found.append(block)
                break  # The rotation after this block was finished. All that is older is dead, sealed or not.
            if not probe.is_sealed(block, first):
                found.append(block)
            # A rotation skips a generation if it starts from a block that has a fallback itself. Otherwise
            # all that is older was dead by then, and only looks unsealed because it is half erased.
            had_fallback = generation_above > first.generation + 1
            # A stray that has come back fills the gap that was left for it. No rotation started from it.
            if not ((had_fallback or self._is_unlisted(block)) and first.sealable):
                break
            generation_above = first.generation
        return found
