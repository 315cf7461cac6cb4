"""A slice of the comparison of the wear models with the kernel. python -m tests.kernel.wear is the whole."""

import pytest

from tests.kernel.wear.judge import WORST_ERROR, judge
from tests.kernel.wear.kernel import Case

CASES = [
    Case("ubifs", "8M", 0, "log-fsync"),
    Case("ubifs", "4M", 0, "state-unsynced"),
    Case("ubifs", "4M", 80, "table-blocks"),
    Case("jffs2", "8M", 0, "table-blocks"),
    Case("jffs2", "4M", 0, "table-blocks"),
]


@pytest.mark.timeout(900)
def test_the_estimates_are_near_the_erases_of_the_kernel(fuse, tmp_path):
    assert [str(verdict) for verdict in judge(CASES, tmp_path) if verdict.error > WORST_ERROR] == []
