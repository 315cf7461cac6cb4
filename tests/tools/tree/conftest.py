import tempfile
from pathlib import Path

import pytest
from tncfs.tree import write_directory

from tests.tools.tree.trees import sample


@pytest.fixture(scope="session")
def sample_directory(tmp_path_factory):
    root = tmp_path_factory.mktemp("sample") / "a root, with a comma"
    assert write_directory(sample(), root) == []
    return root


@pytest.fixture
def open_path():
    """Like tmp_path, whose parents are closed to other users."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)
