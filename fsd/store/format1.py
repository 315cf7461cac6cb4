"""Format 1 does not show that its root pointer or journal has lost an erase block, so a mount looks."""

from contextlib import suppress

from .. import nodes
from ..errors import Damage
from ..volume.pages import Pages
from .records import Checkpoint, End, Link
from .replay import Replayed


def _may_be_overtaken(pages: Pages, checkpoint: Checkpoint, replayed: Replayed | None, suspect: bool) -> bool:
    """A quick test that seldom says yes for a sound volume. `suspect` is the root pointer's own word."""
    if replayed:
        return suspect or replayed.near_end or not checkpoint.journal_block
    # Whatever came after a clean unmount began at one of the heads.
    starts = [checkpoint.protected_head - 1] * bool(checkpoint.protected_head)
    if checkpoint.journal_block:
        at = (checkpoint.journal_block - 1) * pages.erase_size + checkpoint.journal_offset
        starts += [at] if checkpoint.journal_offset < pages.erase_size else []
        starts.append(checkpoint.journal_successor * pages.erase_size)
    written = any(pages.try_page(at // pages.page_size) != pages.erased for at in starts)
    return suspect and (written or not checkpoint.protected_head)


def check_not_overtaken(
    pages: Pages, checkpoint: Checkpoint, replayed: Replayed | None, suspect: bool
) -> None:
    """Scan the chip for anything that only a later state can have written."""
    if not _may_be_overtaken(pages, checkpoint, replayed, suspect):
        return
    sequence, followed = (replayed.sequence, replayed.blocks) if replayed else (checkpoint.sequence, [])
    for block in range(pages.geometry.blocks):
        if pages.nand.is_bad(block) or pages.is_blank(block):
            continue
        for node in pages.scan_block(block):
            later = in_journal = False
            with suppress(Damage):
                if node.kind == nodes.COMMIT:
                    # A cut may have kept one commit from the root pointer, and a recovery skips a number.
                    found = Checkpoint.decode(node.body)
                    is_next = found.commits == checkpoint.commits + 1 and replayed is not None
                    later = found.commits > checkpoint.commits and not is_next
                elif node.kind == nodes.LINK:
                    in_journal = Link.decode(node.body).sequence > sequence and block not in followed
                elif node.kind == nodes.END and not replayed:
                    later = End.decode(node.body).sequence > sequence + 1
            if later or (in_journal and not replayed):
                raise Damage("the newest block of the root pointer is lost")
            if in_journal and replayed:
                replayed.damage = replayed.damage or Damage("an erase block of the journal is lost")
