import pytest
from tncfs.tree import write_directory

from tests.tools.foreign.images import make_jffs2, make_ubi, plain_tree


@pytest.fixture(scope="session")
def root(tmp_path_factory):
    folder = tmp_path_factory.mktemp("foreign") / "root"
    assert write_directory(plain_tree(), folder) == []
    return folder


@pytest.fixture(scope="session")
def ubi(root, tmp_path_factory):
    """With pages of 512 bytes and erase blocks of 16 KiB. The bare UBIFS is beside it."""
    return make_ubi(root, tmp_path_factory.mktemp("ubi"))


@pytest.fixture(scope="session")
def jffs2(root, tmp_path_factory):
    """With erase blocks of 16 KiB, and padded to 1 MiB."""
    return make_jffs2(root, tmp_path_factory.mktemp("jffs2"), "--pad=1048576")


@pytest.fixture
def saved(tmp_path):
    """Gives bytes a file."""

    def save(data):
        (tmp_path / "dump").write_bytes(data)
        return tmp_path / "dump"

    return save
