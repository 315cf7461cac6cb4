import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from tncfs.host import mounttable
from tncfs.mounting.daemon import fuse_problem
from tncfs.tree import write_directory

from tests.tools.tree.trees import sample

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
# A shell ignores Ctrl-C in its background jobs, and the commands that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def fuse(tmp_path):
    """For a test that mounts. Whatever it leaves mounted under tmp_path is unmounted."""
    if problem := fuse_problem():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(problem)
    yield
    for mount in mounttable.mounts():
        if mount.directory.startswith(f"{tmp_path}/"):
            mounttable.unmount(mount.directory, lazy=True)


@pytest.fixture
def tncfs(tmp_path):
    """Runs the command in tmp_path, and checks its exit status unless that is None."""

    def run(*arguments, status=0, env=None, text=True, **more):
        environment = {name: value for name, value in os.environ.items() if name != "TNCFS_DEBUG"}
        result = subprocess.run(
            [sys.executable, "-m", "tncfs", *map(str, arguments)],
            cwd=tmp_path,
            env=environment | (env or {}),
            capture_output=True,
            text=text,
            **more,
        )
        assert status in (None, result.returncode), result.stderr
        return result

    return run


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
