"""Checks how inodes refer to each other: names, link counts, parents, shared blocks and orphans.

Each repair does one simple thing and may leave a count wrong, which the next round then corrects.
"""

import stat
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import count

from ...errors import Damage
from ...files import directory
from ...files.filesystem import Filesystem
from ...files.records import BLOCK, DATA_ITEM, ORPHANS, ROOT, SHARED_MODE, Entry, Inode
from ...files.writeback import Change, Claim
from .findings import Finding, Fix, delete_items, set_fields
from .inodes import InodeCheck, restore

LOST_AND_FOUND = b"lost+found"


class LinkCheck:
    def __init__(self, fs: Filesystem, found: InodeCheck) -> None:
        self._fs = fs
        self._found = found
        self._inodes = found.inodes
        self._orphans = set(fs.writeback.items(ORPHANS, 0))
        self._names: defaultdict[int, list[tuple[int, Entry]]] = defaultdict(list)
        for parent, entries in found.entries.items():
            for entry in entries:
                self._names[entry.number].append((parent, entry))
        self._sharers: defaultdict[int, list[int]] = defaultdict(list)
        for inode in self._inodes.values():
            if inode.shared_blocks and stat.S_ISREG(inode.mode):
                self._sharers[inode.link].append(inode.number)
        self.findings = list(self._missing_inodes())
        # With an inode missing, counts are wrong and files look stray for no fault of their own.
        self.findings = self.findings or list(self._bad_names()) or [*self._counts(), *self._strays()]

    def paths(self, number: int) -> list[bytes]:
        """Every path that leads to an inode's contents."""
        numbers = self._sharers.get(number) or [number]
        names = [name for one in numbers for name in self._names.get(one, [])]
        paths = [self._path(parent) + b"/" + entry.name for parent, entry in names]
        return paths or [self._path(number) or b"/"]

    def _path(self, number: int) -> bytes:
        names, seen = [], set()
        while number in self._names and number not in seen:
            seen.add(number)
            number, entry = self._names[number][0]
            names.append(b"/" + entry.name)
        return (b"" if number == ROOT else b"<inode %d>" % number) + b"".join(reversed(names))

    def _missing_inodes(self) -> Iterator[Finding]:
        headless = self._found.headless
        known = {*headless, *self._names, *self._sharers, ROOT}
        short = [
            i
            for i in self._inodes.values()
            if i.mode == SHARED_MODE and i.nlink > len(self._sharers[i.number])
        ]
        for number in sorted(known - set(self._inodes)):
            guess, names = headless.get(number), self._names.get(number, [])
            if number == ROOT or (names and names[0][1].kind == stat.S_IFDIR):
                guess = Inode(number, stat.S_IFDIR | (0o755 if number == ROOT else 0o700), nlink=2, link=ROOT)
            elif self._sharers.get(number):
                size = max(self._inodes[sharer].shared_blocks for sharer in self._sharers[number]) * BLOCK
                guess = Inode(number, SHARED_MODE, size=max(size, guess.size if guess else 0))
            elif not (guess and (guess.blocks or guess.is_directory)):
                text = "its inode is lost, and nothing else of it is left"
                yield Finding(number, text, _forget(number, names), is_loss=True)
                continue
            # What looks like a hole may have been a block that it shared, or held in its inode.
            shared = range(max(1, min(guess.size, max((i.size for i in short), default=0)) // BLOCK))
            gaps = [
                DATA_ITEM + index for index in shared if not self._fs.writeback.has(number, DATA_ITEM + index)
            ]
            text = "its inode is lost, with its owner, mode, times and size"
            if guess.is_regular:
                text += f"; a repair puts it in /lost+found/#{number}"
                yield Finding(
                    number, text, _both(restore(guess), self.adopt(number)), tuple(gaps), is_loss=True
                )
            else:
                yield Finding(number, text, restore(guess), is_loss=guess.mode != SHARED_MODE)

    def _bad_names(self) -> Iterator[Finding]:
        for number, names in self._names.items():
            inode = self._inodes[number]
            wrong = [name for name in names if name[1].kind != stat.S_IFMT(inode.mode)]
            if wrong:
                yield Finding(number, "a name gives it another type", _unbind(wrong), is_loss=True)
            elif inode.is_directory and len(names) > 1:
                others = sorted(names, key=lambda name: name[0] != inode.link)[1:]
                yield Finding(number, "a directory has several names", _unbind(others))
        for number, sharers in self._sharers.items():
            for sharer in sharers if self._inodes[number].mode != SHARED_MODE else ():
                fix = _both(set_fields(sharer, link=0, shared_blocks=0), self.adopt(sharer))
                text = f"its shared blocks are lost; a repair puts it in /lost+found/#{sharer}"
                yield Finding(sharer, text, fix, is_loss=True)
        if not self._inodes[ROOT].is_directory:
            yield Finding(
                ROOT, "the root is no directory", restore(Inode(ROOT, stat.S_IFDIR | 0o755, link=ROOT))
            )

    def _counts(self) -> Iterator[Finding]:
        subdirectories = Counter(
            parent for names in self._names.values() for parent, entry in names if entry.kind == stat.S_IFDIR
        )
        for number in sorted(self._orphans):
            inode = self._inodes.get(number)
            if (
                inode is None
                or inode.nlink
                or number in self._names
                or inode.mode == SHARED_MODE
                or number == ROOT
            ):
                yield Finding(number, "it is wrongly listed as deleted", delete_items(ORPHANS, [number]))
                continue
            try:
                self._fs.writeback.get(ORPHANS, number)
            except Damage:
                yield Finding(number, "the record that it is deleted is damaged", _list_as_orphan(number))
        for number, inode in self._inodes.items():
            names = self._names.get(number, [])
            links = len(self._sharers.get(number, ())) if inode.mode == SHARED_MODE else len(names)
            if inode.is_directory and (names or number == ROOT):
                links, parent = 2 + subdirectories[number], names[0][0] if names else ROOT
                if inode.link != parent:
                    yield Finding(number, "it names the wrong parent", set_fields(number, link=parent))
            if links and inode.nlink != links:
                text = f"it has {links} links, but counts {inode.nlink}"
                yield Finding(number, text, set_fields(number, nlink=links))

    def _strays(self) -> Iterator[Finding]:
        reached: set[int] = set()

        def reach(start: int) -> None:
            stack = [start]
            while stack:
                if (number := stack.pop()) not in reached:
                    reached.add(number)
                    stack += [entry.number for entry in self._found.entries.get(number, ())]

        reach(ROOT)
        reached.update(number for number in self._orphans if not self._found.entries.get(number))
        reached.update(number for number, sharers in self._sharers.items() if sharers)
        # Nameless ones first. What is left after them hangs in a circle of directories.
        for number in sorted(
            self._inodes, key=lambda n: (n in self._names, not self._inodes[n].is_directory, n)
        ):
            if number not in reached:
                reach(number)
                text = f"no path leads to it; a repair puts it in /lost+found/#{number}"
                yield Finding(number, text, self.adopt(number), is_loss=True)

    def adopt(self, number: int) -> Fix:
        """Give it one name, in lost+found."""

        def fix(change: Change) -> None:
            home = self._lost_and_found()
            _unbind(self._names.get(number, []))(change)
            inode, folder = change.edit(number), change.edit(home)
            inode.mode = inode.mode or stat.S_IFREG | 0o600
            inode.nlink = inode.nlink or 1
            names = (b"#%d" % number + b"+" * extra for extra in count())
            directory.bind(
                change, folder, next(n for n in names if not directory.find(change, folder, n)), inode
            )

        return fix

    def _lost_and_found(self) -> int:
        for extra in count():
            name = LOST_AND_FOUND + b".%d" % extra * bool(extra)
            entry = directory.find(self._fs.writeback, self._fs.inode(ROOT), name)
            if entry is None or entry.kind == stat.S_IFDIR:
                break
        if entry:
            return entry.number
        change = Change(self._fs.writeback)
        root = change.edit(ROOT)
        folder = Inode(self._fs.names.new_number(), stat.S_IFDIR | 0o700, root.uid, root.gid, 2, link=ROOT)
        folder.mtime = folder.ctime = folder.atime = root.mtime
        change.add(folder)
        directory.bind(change, root, name, folder)
        self._fs.writeback.submit(change, Claim.ALWAYS)
        return folder.number


def _both(first: Fix, second: Fix) -> Fix:
    def fix(change: Change) -> None:
        first(change)
        second(change)

    return fix


def _unbind(names: list[tuple[int, Entry]]) -> Fix:
    def fix(change: Change) -> None:
        for parent, entry in names:
            directory.bind(change, change.edit(parent), entry.name, None)

    return fix


def _forget(number: int, names: list[tuple[int, Entry]]) -> Fix:
    def fix(change: Change) -> None:
        _unbind(names)(change)
        change.remove(number)

    return fix


def _list_as_orphan(number: int) -> Fix:
    return lambda change: change.puts.update({(ORPHANS, number): b""})
