"""What the targets for UBI, UBIFS and JFFS2 share: small images, and all that we do with one."""

import io
import os
import tarfile
import tempfile
from contextlib import suppress
from pathlib import Path

from tncfs import Error
from tncfs.foreign.facts import image_facts, summarize_foreign
from tncfs.foreign.image import Image
from tncfs.foreign.rewriting import Rewrite
from tncfs.tree import write_directory

from tests.fuzz.mutation import mutate
from tests.tools.foreign.answers import expand
from tests.tools.foreign.images import text
from tests.tools.tree.trees import directory, entries, file, symlink

SMALL = entries(
    {
        b"": directory(),
        b"d": directory(),
        b"d/link": symlink(b"../text"),
        b"d/short": file(b"short"),
        b"text": file(text(1, 9000)),
    }
)
_KEPT = Path(__file__).parents[2] / "images/foreign-dumps.tar.xz"
_FD = os.memfd_create("image")


def made(make):
    """The bytes of the image that make(root, folder) gives."""
    with tempfile.TemporaryDirectory() as folder:
        write_directory(SMALL, Path(folder, "root"))
        return make(Path(folder, "root"), Path(folder)).read_bytes()


def kernel_dump(prefix):
    """The first of the kept ones, which has a journal or versions."""
    with tarfile.open(_KEPT) as archive:
        member = next(m for m in archive if m.name.startswith(prefix) and m.name.endswith(".dump"))
        return expand(archive.extractfile(member).read(), with_spare=False)


def damaged(rng, data, places, reseal):
    """After a few edits of the nodes at `places`, most of which reseal(data, at) makes valid again."""
    data = bytearray(data)
    for _ in range(rng.choice((1, 1, 2, 5))):
        at, length = rng.choice(places)
        data[at : at + length] = mutate(rng, data[at : at + length])[:length].ljust(length, b"\xff")
        if rng.random() < 0.9:
            reseal(data, at)
    return mutate(rng, data) if rng.random() < 0.1 else bytes(data)


def exercise(data):
    """Only Error may come of it, and from a file's content EIO."""
    os.ftruncate(_FD, 0)
    os.pwrite(_FD, data, 0)
    with suppress(Error):
        image = Image("image", _FD)
        summarize_foreign(image_facts(image))
        for volume in image.volumes:
            for _, inode in image.tree(volume).files():
                for start, length in list(inode.content.extents())[:3] if inode.content else ():
                    assert start + length <= inode.size
                    with suppress(OSError):
                        assert len(inode.content.read(start, min(length, 1 << 16))) == min(length, 1 << 16)
        if len(data) < 1 << 20:
            Rewrite(image, None, None, None).write(
                io.BytesIO(), SMALL, tempfile.gettempdir(), lambda *_: None
            )
