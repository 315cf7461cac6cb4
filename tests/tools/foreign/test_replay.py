"""Rules of UBIFS's replay that the few kept dumps do not reach. The kernel's campaign does."""

from tncfs.foreign.ubifs.leaves import Change, Leaves
from tncfs.foreign.ubifs.nodes import BLOCK, DATA, INODE, NAME, TRUNCATION, make_key

FILE = 70


def inode(links):
    return make_key(FILE, INODE), 0, links


def data(block):
    return make_key(FILE, DATA, block), (block + 1) * BLOCK, 0


def replayed(*changes, leaves=None):
    leaves = leaves or Leaves()
    numbered = [Change(sequence, sequence, *change) for sequence, change in enumerate(changes, 1)]
    return leaves, leaves.replay(reversed(numbered))


def test_a_truncation_removes_whole_blocks_that_were_written_before_it():
    leaves, reach = replayed(
        *map(data, range(4)), (make_key(FILE, TRUNCATION), BLOCK + 1, 4 * BLOCK), data(3)
    )
    assert list(leaves.blocks[FILE].numbers) == [0, 1, 3] and reach == {FILE: 4 * BLOCK}


def test_a_file_without_links_is_gone_unless_it_is_linked_later():
    leaves, _ = replayed(inode(1), data(0), inode(0))
    assert FILE not in leaves.inodes and FILE not in leaves.blocks
    leaves, _ = replayed(inode(0), data(0), inode(0), inode(1))
    assert FILE in leaves.inodes and list(leaves.blocks[FILE].numbers) == [0]


def test_a_name_that_garbage_collection_moved_is_not_lost():
    leaves, moved, lost = Leaves(), make_key(1, NAME, 5), make_key(1, NAME, 6)
    leaves.unread[1] = {moved, lost}
    replayed((moved, 0, FILE, b"name"), leaves=leaves)
    assert leaves.unread[1] == {lost} and leaves.names[NAME][1][b"name"].number == FILE
