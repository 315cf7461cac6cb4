import os
import sys

import pytest
from tncfs.host.mounttable import mounts


@pytest.fixture
def scratch(fuse, tmp_path, monkeypatch):
    """The harness's temporary directory, which every test must leave empty."""
    path = tmp_path / "tmp"
    path.mkdir()
    monkeypatch.setenv("TMPDIR", str(path))
    monkeypatch.setattr("tempfile.tempdir", str(path))
    monkeypatch.setenv("PATH", f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}")
    yield path
    assert [mount for mount in mounts() if mount.directory.startswith(str(path))] == []
    assert list(path.iterdir()) == []
