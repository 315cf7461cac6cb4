import subprocess

import pytest
import tncfs


@pytest.fixture
def image(tmp_path, fuse):
    """An empty volume, beside the directory `mnt`."""
    (tmp_path / "mnt").mkdir()
    tncfs.mkfs(tmp_path / "a.img", size="32M")
    return tmp_path / "a.img"


@pytest.fixture
def mnt(image):
    """The mounted volume. It must be clean afterwards, and the daemon must have logged nothing."""
    log = image.with_name("log")
    with tncfs.mount(image, image.with_name("mnt"), f"log={log}") as mounted:
        yield mounted.path
    assert (tncfs.fsck(image).problems, log.read_text()) == ([], "")


@pytest.fixture
def sh(tmp_path):
    """Runs a script in tmp_path, and returns its output."""

    def run(script, **more):
        more.setdefault("cwd", tmp_path)
        result = subprocess.run(
            ["bash", "-o", "pipefail", "-ec", script], capture_output=True, text=True, **more
        )
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    return run
