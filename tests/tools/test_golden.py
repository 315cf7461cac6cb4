"""Images and model files of every released format must open, whole, for ever."""

import json
import lzma

import pytest
import tncfs

from fsd.volume.record import FORMAT_VERSION
from tests.golden import IMAGES, digests
from tests.tools.tree.trees import read

CODERS = {"none", "zlib", "zstd", "armlib", "bitmask", "xml", "bytecode"}

pytestmark = pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))


@pytest.fixture
def image(tmp_path, version):
    (tmp_path / "a.img").write_bytes(lzma.decompress((IMAGES / f"format-{version}.img.xz").read_bytes()))
    return tmp_path / "a.img"


def assert_whole(image, version):
    assert tncfs.fsck(image).problems == []
    assert tncfs.extract(image, image.with_suffix(".tar"), force=True) == []
    assert digests(read(image.with_suffix(".tar"))) == json.loads(
        (IMAGES / f"format-{version}.json").read_text()
    )


def winners(image):
    return {name for name, coder in tncfs.info(image)["coders"].items() if coder["blocks"]}


def test_the_image_is_whole_before_and_after_its_recovery(image, version):
    facts = tncfs.info(image)
    assert (facts["format_version"], facts["label"], facts["clean"]) == (version, "golden", False)
    assert winners(image) >= CODERS
    assert_whole(image, version)
    with tncfs.open(image) as volume:
        volume.write_bytes("journalled", volume.read_bytes("journalled"))
    assert_whole(image, version)


def test_the_model_file_builds_an_image(image, version):
    tncfs.extract(image, image.with_name("tree.tar"))
    tncfs.mkfs(image, image.with_name("tree.tar"), model=IMAGES / f"format-{version}.model", force=True)
    assert winners(image) >= CODERS
    assert_whole(image, version)
