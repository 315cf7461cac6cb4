import os
from contextlib import suppress
from types import SimpleNamespace

import pytest
import tncfs
from tncfs.flashing.dump import flash_export

from tests.fsd.support import noise
from tests.fuzz.texts import prose
from tests.reader import builds
from tests.reader.readers import c_reader


@pytest.fixture(scope="session")
def need():
    def check(kind):
        if missing := builds.missing(kind.removesuffix("-plain")):
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{', '.join(missing)} missing")
        return kind

    return check


@pytest.fixture(scope="session", params=["native", "armhf"])
def reader(request, need):
    with c_reader(need(request.param)) as opened:
        yield opened


@pytest.fixture(scope="session")
def native():
    with c_reader("native") as opened:
        yield opened


@pytest.fixture(scope="session")
def exported(tmp_path_factory):
    """A tree, its image and the exported file."""
    work = tmp_path_factory.mktemp("exported")
    tree, etc = work / "tree", work / "tree/etc"
    for folder in (etc, tree / "many"):
        folder.mkdir(parents=True)
    (tree / "large").write_bytes(noise(600_000) + prose(0, 900_000))
    for number in range(300):
        (tree / f"many/name-{number:03}").write_bytes(b"%d" % number * number)
    for name, target in {"up": "..", "absolute": "/large", "loop": "loop", "dangling": "none"}.items():
        (etc / name).symlink_to(target)
    for name in ("one", "twin"):
        (etc / name).write_bytes(noise(9000, 1))
    os.link(etc / "one", etc / "link")
    os.mkfifo(etc / "fifo")
    with suppress(OSError):  # Not every filesystem has them.
        os.setxattr(etc / "one", "user.note", b"value")
    (etc / "one").chmod(0o6751)
    tncfs.mkfs(work / "image", tree, size="8M", policy="fast")
    flash_export(work / "image", work / "file")
    return SimpleNamespace(tree=tree, image=work / "image", file=work / "file")
