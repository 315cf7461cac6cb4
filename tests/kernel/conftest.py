import os

import pytest

from tests.kernel import machines


@pytest.fixture(scope="session", autouse=True)
def qemu():
    if problem := machines.problem():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(problem)
