"""The filesystem beside a model made of dicts and bytearrays, across remounts and synced power cuts."""

import errno
from dataclasses import dataclass, field

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from fsd.files.namespace import EXCHANGE, NOREPLACE
from fsd.files.records import ROOT
from fsd.settings import Settings
from tests.fsd.support import DIRECTORY, FILE, GEOMETRIES, assert_clean, mount, new_chip, noise


@dataclass(eq=False)
class Thing:
    number: int
    children: dict | None = None
    data: bytearray = field(default_factory=bytearray)
    xattrs: dict = field(default_factory=dict)

    def walk(self):
        yield self
        for child in (self.children or {}).values():
            yield from child.walk()


def outcome(call, *arguments, **more):
    try:
        return call(*arguments, **more)
    except OSError as error:
        return error.errno


PICK = st.integers(0, 99)
NAMES = st.sampled_from([b"a", b"b", b"c", b"\xff" * 255])
OFFSETS = st.sampled_from([0, 1, 127, 128, 129, 4095, 4096, 4097, 8192, 10_000, 30_000])
DATA = st.builds(
    lambda make, size: make(size),
    st.sampled_from([noise, bytes, lambda size: (b"text " * size)[:size]]),
    st.sampled_from([1, 100, 129, 4096, 5000, 20_000]),
)


class FilesAgainstModel(RuleBasedStateMachine):
    @initialize(geometry=st.sampled_from(GEOMETRIES), eager=st.booleans())
    def start(self, geometry, eager):
        self.options = {"eager": eager, "store": Settings(tnc_cache=8, replay_pages=250)}
        self.chip = new_chip(geometry, fanout=4)
        self.fs = mount(self.chip, **self.options)
        self.root = Thing(ROOT, {})
        self.create(0, b"a", False)

    def directory(self, pick):
        found = [thing for thing in self.root.walk() if thing.children is not None]
        return found[pick % len(found)]

    def files(self, pick):
        found = [thing for thing in self.root.walk() if thing.children is None]
        return [found[pick % len(found)]] if found else []

    @rule(pick=PICK, name=NAMES, is_directory=st.booleans())
    def create(self, pick, name, is_directory):
        parent = self.directory(pick)
        made = outcome(self.fs.names.create, parent.number, name, DIRECTORY if is_directory else FILE)
        if name in parent.children:
            assert made == errno.EEXIST
        else:
            parent.children[name] = Thing(made.number, {} if is_directory else None)

    @rule(pick=PICK, source=PICK, name=NAMES)
    def link(self, pick, source, name):
        parent = self.directory(pick)
        for file in self.files(source):
            result = outcome(self.fs.names.link, file.number, parent.number, name)
            assert (result == errno.EEXIST) == (name in parent.children)
            parent.children.setdefault(name, file)

    @rule(pick=PICK, name=NAMES, as_directory=st.booleans())
    def remove(self, pick, name, as_directory):
        parent = self.directory(pick)
        thing = parent.children.get(name)
        expected = self.obstacle(thing, as_directory) if thing else errno.ENOENT
        assert outcome(self.fs.names.remove, parent.number, name, is_directory=as_directory) == expected
        if expected is None:
            del parent.children[name]

    def obstacle(self, thing, as_directory):
        if (thing.children is not None) != as_directory:
            return errno.ENOTDIR if as_directory else errno.EISDIR
        return errno.ENOTEMPTY if thing.children else None

    @rule(
        picks=st.tuples(PICK, PICK), name=NAMES, new=NAMES, flags=st.sampled_from([0, 0, NOREPLACE, EXCHANGE])
    )
    def rename(self, picks, name, new, flags):
        source, target = map(self.directory, picks)
        thing, other = source.children.get(name), target.children.get(new)
        result = outcome(self.fs.names.rename, source.number, name, target.number, new, flags)
        if not thing or (flags == EXCHANGE and not other):
            assert result == errno.ENOENT
        elif other and flags == NOREPLACE:
            assert result == errno.EEXIST
        elif thing is other:
            assert result is None
        elif target in thing.walk() or (other and source in other.walk()):
            assert result in (errno.EINVAL, errno.ENOTEMPTY)
        elif other and not flags and (obstacle := self.obstacle(other, thing.children is not None)):
            assert result == obstacle
        else:
            assert result is None
            del source.children[name]
            source.children.update({name: other} if flags == EXCHANGE else {})
            target.children[new] = thing

    @rule(pick=PICK, offset=OFFSETS, data=DATA)
    def write(self, pick, offset, data):
        for file in self.files(pick):
            assert self.fs.write(file.number, offset, data) == len(data)
            file.data[:] = file.data[:offset].ljust(offset, b"\0") + data + file.data[offset + len(data) :]

    @rule(pick=PICK, size=OFFSETS)
    def truncate(self, pick, size):
        for file in self.files(pick):
            self.fs.update(file.number, size=size)
            file.data[:] = file.data[:size].ljust(size, b"\0")

    @rule(pick=PICK, name=st.sampled_from([b"user.a", b"user.b"]), value=st.none() | DATA)
    def set_xattr(self, pick, name, value):
        for file in self.files(pick):
            result = outcome(self.fs.set_xattr, file.number, name, value)
            assert result == (errno.ENODATA if value is None and name not in file.xattrs else None)
            file.xattrs = {
                key: data for key, data in {**file.xattrs, name: value}.items() if data is not None
            }

    @rule()
    def sync(self):
        self.fs.sync()

    @rule(clean=st.booleans())
    def remount(self, clean):
        (self.fs.close if clean else self.fs.sync)()
        assert_clean(self.chip)
        self.chip = self.chip.snapshot()
        self.fs = mount(self.chip, **self.options)

    @invariant()
    def holds_the_same(self):
        things = list(self.root.walk())
        for thing in things:
            inode = self.fs.inode(thing.number)
            if thing.children is None:
                assert self.fs.read(thing.number, 0, 1 << 20) == thing.data
                assert self.fs.read(thing.number, 4000, 200) == thing.data[4000:4200]
                assert (inode.nlink, self.fs.xattrs(thing.number)) == (things.count(thing), thing.xattrs)
            else:
                listed = [(entry.name, entry.number) for entry, _ in self.fs.entries(thing.number)]
                assert sorted(listed) == sorted(
                    (name, child.number) for name, child in thing.children.items()
                )
                assert inode.nlink == 2 + sum(child.children is not None for child in thing.children.values())

    def teardown(self):
        if hasattr(self, "fs"):
            self.remount(clean=True)
            self.holds_the_same()


TestFilesAgainstModel = FilesAgainstModel.TestCase
TestFilesAgainstModel.settings = settings(max_examples=100, stateful_step_count=50)
