import random

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

from fsd._varint import pack, unpack
from fsd.errors import Damage
from fsd.store.records import LAST_KEY, decode_index
from fsd.store.tnc import Tnc


class Storage:
    def __init__(self):
        self.nodes, self.end, self.reads, self.written = {}, 1, 0, 0

    def read_index(self, location):
        self.reads += 1
        return self.nodes[location]

    def write_index(self, body):
        location = self.end << 16 | len(body) + 7
        self.nodes[location] = body
        self.end += len(body) + 7
        self.written += len(body) + 7
        return location

    def discard_index(self, location):
        del self.nodes[location]

    def visit_index(self, location):
        assert location in self.nodes


KEYS = st.builds(
    lambda group, item: group << 32 | item, st.sampled_from([0, 1, 2, 2**32 - 1]), st.integers(0, 90)
)


class TncAgainstDict(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.storage, self.model = Storage(), {}
        self.tnc = Tnc(self.storage, 0, fanout=4)

    @rule(
        first=KEYS, count=st.integers(1, 30), step=st.sampled_from([1, 3, -1]), address=st.integers(1, 2**36)
    )
    def put(self, first, count, step, address):
        for key in range(first, max(-1, first + count * step), step):
            assert self.tnc.put(key, address << 16 | 9) == self.model.get(key, 0)
            self.model[key] = address << 16 | 9

    @rule(first=KEYS, extent=st.sampled_from([0, 0, 1, 5, 40, 2**33]))
    def delete(self, first, extent):
        dropped = {}
        doomed = {key: value for key, value in self.model.items() if first <= key <= first + extent}
        assert self.tnc.delete(first, first + extent, dropped.__setitem__) == bool(doomed)
        assert dropped == doomed
        self.model = {key: value for key, value in self.model.items() if key not in doomed}

    @rule(key=KEYS)
    def search(self, key):
        assert self.tnc.get(key) == self.model.get(key, 0)
        assert self.tnc.below(key) == max((other for other in self.model if other < key), default=-1)
        later = sorted(other for other in self.model if other >= key)
        found = list(self.tnc.run(key, LAST_KEY)[0])
        assert found == later[: len(found)]
        assert bool(found) == bool(later)

    @rule(reopen=st.booleans())
    def commit(self, reopen):
        bound, before = self.tnc.dirty_bytes, self.storage.written
        root = self.tnc.commit()
        assert self.storage.written - before <= bound
        assert set(self.storage.nodes) == {visit.location for visit in self.tnc.walk() if visit.keys}
        self.tnc.shrink(3)
        assert self.tnc.cached <= 3
        if reopen:
            self.tnc = Tnc(self.storage, root, fanout=4)

    @rule()
    def shrink(self):
        self.tnc.shrink(2)

    @rule(pick=st.integers(0, 1000))
    def move_a_node(self, pick):
        if self.storage.nodes:
            location = sorted(self.storage.nodes)[pick % len(self.storage.nodes)]
            level, keys, _ = decode_index(self.storage.nodes[location])
            self.tnc.rewrite(location, level, keys[0])
            assert location not in self.storage.nodes

    @invariant()
    def holds_the_same(self):
        leaves = [visit for visit in self.tnc.walk() if not visit.level]
        pairs = [pair for visit in leaves for pair in zip(visit.keys, visit.locations, strict=True)]
        assert pairs == sorted(self.model.items())
        assert all(len(visit.keys) <= 4 and not visit.damage for visit in self.tnc.walk())


TestTncAgainstDict = TncAgainstDict.TestCase
TestTncAgainstDict.settings = settings(max_examples=60, stateful_step_count=40)


@pytest.mark.parametrize("order", [list, reversed, lambda keys: random.Random(1).sample(keys, len(keys))])
def test_a_search_reads_one_node_a_level_whatever_the_order_of_inserts(order):
    storage = Storage()
    tnc = Tnc(storage, 0, fanout=16)
    for key in order(range(20_000)):
        tnc.put(key, 1 << 16 | 9)
    tnc = Tnc(storage, tnc.commit(), fanout=16)
    assert tnc.get(12_345)
    assert storage.reads == tnc.height <= 5
    assert len(storage.nodes) < 20_000 / 6


def test_deleting_most_keys_merges_nodes():
    storage = Storage()
    tnc = Tnc(storage, 0, fanout=16)
    for key in range(10_000):
        tnc.put(key, 1 << 16 | 9)
    for key in range(10_000):
        if key % 50:
            tnc.delete(key, key, lambda key, location: None)
    tnc.commit()
    assert len(storage.nodes) < 200 / 3


def test_numbers_are_leb128():
    assert pack(0, 127, 128, 624485, 2**64 - 1) == bytes.fromhex("00 7f 8001 e58e26 ffffffffffffffffff01")
    assert unpack(bytes.fromhex("aa e58e26 00"), 2, 1) == [624485, 0, 5]


@pytest.mark.parametrize("data", [b"", b"\x80", b"\xff" * 11])
def test_a_cut_or_endless_number_is_damage(data):
    with pytest.raises(Damage):
        unpack(data, 1)


def test_branches_are_steps_from_the_one_before():
    # Inode 2 item 64 at 1000, 20 bytes; then item 65 right behind it; then inode 3 item 0 at 999.
    body = b"\0" + pack(2 << 1 | 1, 64, 2000, 20) + pack(1 << 1, 0, 30) + pack(1 << 1 | 1, 0, 101, 1)
    _, keys, locations = decode_index(body)
    assert list(keys) == [2 << 32 | 64, 2 << 32 | 65, 3 << 32]
    assert list(locations) == [1000 << 16 | 20, 1020 << 16 | 30, 999 << 16 | 1]


def test_keys_in_rising_order_fill_their_nodes():
    storage = Storage()
    tnc = Tnc(storage, 0, fanout=8)
    for key in range(8**3):
        tnc.put(key, 1 << 16 | 9)
    tnc.commit()
    assert len(storage.nodes) == 64 + 8 + 1
