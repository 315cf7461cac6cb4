import os

import pytest
from tncfs.crash.selftest.history import Broken

from tests.campaign import kills


def test_each_kind_of_kill_loses_no_fsynced_byte(fuse, tmp_path):
    totals = kills.run(tmp_path, rounds=len(kills.KILLS))
    assert [totals[kill] for kill in kills.KILLS] == [1] * len(kills.KILLS)
    assert totals["fsynced bytes"] > 0


def test_a_lost_fsync_is_noticed(fuse, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda fd: None)
    monkeypatch.setattr(kills, "KILLS", ["powercut --after, clean"])
    monkeypatch.delitem(kills.KINDS, "statfs")
    with pytest.raises(Broken, match="no prefix"):
        kills.run(tmp_path, rounds=3)
