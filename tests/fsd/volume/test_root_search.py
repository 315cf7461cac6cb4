"""A slice of the exhaustive search of the root pointer, and bugs that it must find when they are planted."""

import re
from contextlib import nullcontext

import pytest

from fsd.store import loading
from fsd.volume.blocks import Blocks
from fsd.volume.leftovers import Leftovers
from fsd.volume.probe import Probe
from fsd.volume.root import Root
from tests.campaign.rootsearch import search as search_module
from tests.campaign.rootsearch.plans import SLICE
from tests.campaign.rootsearch.search import Breach, Plan, Search


@pytest.mark.parametrize("name", SLICE)
def test_no_cut_and_no_failure_breaks_a_promise(name):
    search = Search(SLICE[name])
    search.run()
    assert search.states > 10


def breach(plan):
    with pytest.raises(Breach) as caught:
        Search(plan).run()
    return caught.value.reason


def test_an_append_to_a_block_whose_rotation_was_cut_is_found(monkeypatch):
    monkeypatch.setattr(Leftovers, "has_badly_sealed_block", lambda *_: False)
    assert "outdated" in breach(Plan(("mmlmp",), cuts=1))


def test_refusing_a_ring_in_the_block_of_a_closed_write_head_is_found(monkeypatch):
    check = loading._names_possible_places

    def as_if_the_heads_went_on(pages, root, checkpoint):
        return check(pages, root, checkpoint._replace(clean=1))

    monkeypatch.setattr(loading, "_names_possible_places", as_if_the_heads_went_on)
    assert "impossible places" in breach(Plan(("mmh",), cuts=1))


def test_a_write_to_the_top_ring_that_nothing_announced_is_found(monkeypatch):
    monkeypatch.setattr(Root, "_announce_top_write", lambda root, blocks: root.lower is not None)
    assert breach(Plan(("mmmlmm",), cuts=1))


def test_trusting_a_seal_with_an_unreadable_page_is_found(monkeypatch):
    monkeypatch.setattr(Probe, "has_lasting_seal", Probe.is_sealed)
    assert "outdated" in breach(Plan(("mmmlmm",), cuts=1, exact=True, losses=True))


def test_a_stray_record_that_is_left_outside_the_ring_is_found(monkeypatch):
    plan = Leftovers.plan
    monkeypatch.setattr(Leftovers, "plan", lambda *given: plan(*given)._replace(strays=()))
    assert "outdated" in breach(Plan(("mmmc",), cuts=1, exact=True, losses=True))


def test_a_half_erased_header_that_is_left_in_a_spare_is_found(monkeypatch):
    monkeypatch.setattr(Probe, "may_hide_second_copy", lambda *_: False)
    assert "another checkpoint" in breach(Plan(("F",), cuts=1))


class Corner(Search):
    """One corner of three cuts and a failure: the story up to each of the first two cuts must match."""

    def __init__(self, history, first, second):
        super().__init__(Plan((history,), cuts=3, failure=True))
        self._patterns = {1: first, 2: second}

    def _explore(self, state):
        if re.search(self._patterns.get(state.cuts, "") + "$", " ".join(state.story[-2:])):
            super()._explore(state)


def check_corner(corner, monkeypatch, planted, reason):
    Corner(*corner).run()
    monkeypatch.setattr(*planted)
    with pytest.raises(Breach, match=reason):
        Corner(*corner).run()


def test_a_short_top_ring_leaves_alone_a_lower_ring_that_may_come_back(monkeypatch):
    corner = (
        "mmmc",
        "move_lower a cut in the program of page 2 of block 1",
        "erase of block 2 fails.* a cut in the erase of block 0",
    )
    check_corner(corner, monkeypatch, (Root, "_has_lower_records", lambda *_: False), "is lost")


def test_the_only_block_that_lasts_is_kept_between_two_that_may_not(monkeypatch):
    corner = (
        "mmmc",
        "scrub, in which the erase of block 2 fails a cut in the erase of block 0",
        "a cut in the program of page 1 of block 3",
    )
    check_corner(corner, monkeypatch, (Probe, "is_seal_untouched", lambda *_: False), "outdated")


def test_the_current_block_is_kept_once_it_has_begun_a_seal(monkeypatch):
    corner = ("mmmc", "recover a cut in the program of page 1 of block 1", "program of page [45] of block 1")
    check_corner(corner, monkeypatch, (Probe, "is_seal_untouched", lambda *_: True), "is lost")


def test_a_block_that_refuses_its_seal_is_marked_before_anything_is_erased(monkeypatch):
    corner = (
        "mmmc",
        "recover a cut in the program of page 1 of block 1",
        "page 4 of block 1 fails.* a cut in the erase of block 0",
    )
    check_corner(corner, monkeypatch, (Blocks, "retire_and_hide", lambda *_: None), "outdated")


def test_a_sealed_block_is_kept_under_one_that_has_lost_a_copy(monkeypatch):
    corner = ("mmp", "recover a cut in the program of page 1 of block 0", "a cut in the erase of block .")
    check_corner(corner, monkeypatch, (Probe, "first_record_lacks_copy", lambda *_: False), "outdated")


def test_a_finished_recovery_leaves_nothing_that_can_pass_for_two_cut_rotations(monkeypatch):
    corner = (
        "mmp",
        "exchange_when_full, in which the erase of block 3 fails a cut in the erase of block 2",
        "a cut in the erase of block [12]",
    )
    plan = Leftovers.plan
    planted = (Leftovers, "plan", lambda *given: plan(*given)._replace(outdated=()))
    check_corner(corner, monkeypatch, planted, "is lost|outdated")


def test_a_stray_that_comes_back_does_not_hide_the_fallback_below_it(monkeypatch):
    corner = (
        "mmlc",
        "exchange_first_spare a cut in the program of page 0 of block 6",
        "a cut in the program of page 1 of block 0",
    )
    check_corner(corner, monkeypatch, (Leftovers, "_is_unlisted", lambda *_: False), "outdated")


class Recorded(Search):
    """Keeps the operations of each finished run."""

    def __init__(self, plan):
        super().__init__(plan)
        self.writes = set()

    def _check_finished(self, run):
        self.writes.add(tuple(cut.operation for cut in run.chip.cuts))
        super()._check_finished(run)


def test_the_shortcuts_leave_out_no_way_in_which_a_write_can_go(monkeypatch):
    plan = Plan(("mmmc",), cuts=2)
    quick, plain = Recorded(plan), Recorded(plan)
    quick.run()
    monkeypatch.setattr(search_module, "shortcuts", nullcontext)
    monkeypatch.setattr(search_module, "widest", lambda ways: [way for _, _, way in ways])
    plain.run()
    assert quick.writes == plain.writes
    assert quick.mounts < plain.mounts


def test_a_breach_in_another_process_is_reported_with_its_story(monkeypatch):
    monkeypatch.setattr(Root, "_announce_top_write", lambda root, blocks: root.lower is not None)
    with pytest.raises(Breach, match=r"(?s)after:.*a cut in"):
        Search(Plan(("mmmlmm",), cuts=1)).run(jobs=2)
