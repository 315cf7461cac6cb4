"""A slice of `python -m tests.kernel.foreign`: one boot for NAND, one for NOR."""

import pytest

from tests.kernel.foreign.judge import judge
from tests.kernel.foreign.runs import check_dumps, check_repacked, cut_rename, old_names, repacks, workloads


@pytest.mark.timeout(900)
@pytest.mark.parametrize("chips", [("nand512", "nand2048", "nand4096"), ("nor64k",)], ids=["nand", "nor"])
def test_we_show_what_the_kernel_shows_and_it_takes_what_we_repack(tmp_path, chips):
    repacked = repacks(tmp_path, chips, 0)
    rare_states = [cut_rename(tmp_path, chips[0]), old_names(tmp_path, chips[0])]
    judge(workloads(tmp_path, chips, 0, 2) + repacked + rare_states, tmp_path)
    names, differences = check_dumps(tmp_path)
    marked = 2 * ("nor64k" in chips)
    assert (len(names), differences) == (8 * len(chips) + marked, [])
    assert [line for run in repacked for line in check_repacked(tmp_path, run)] == []
