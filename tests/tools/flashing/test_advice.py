"""The advice in an error about damage works for the kind of file that it is given for."""

import pytest
import tncfs as api

from tests.fsd.support import noise

ERASE_SIZE = 16 << 10
LOAD_FIRST = "make an image of it with 'tncfs flash load', and run 'tncfs fsck --repair' on that"


@pytest.fixture
def export(tmp_path):
    """It has lost the erase block with the superblock, so it cannot be opened."""
    (tmp_path / "tree").mkdir()
    (tmp_path / "tree/file").write_bytes(noise(50_000, 1))
    image, file = tmp_path / "a.img", tmp_path / "a.bin"
    api.mkfs(image, tmp_path / "tree", coders=["zlib"], size="2M", page_size=512, erase_size=ERASE_SIZE)
    api.flash_export(image, file)
    data = bytearray(file.read_bytes())
    data[ERASE_SIZE : 2 * ERASE_SIZE] = b"\x55" * ERASE_SIZE
    file.write_bytes(data)
    return file


def test_a_damaged_export_must_be_loaded_before_a_repair(tncfs, export):
    assert LOAD_FIRST in tncfs("ls", export, status=1).stderr
    assert LOAD_FIRST in tncfs("fsck", export, status=4).stdout
    tncfs("flash", "load", export, "loaded.img")
    assert "damaged; run 'tncfs fsck --repair' on it" in tncfs("fsck", "loaded.img", status=4).stdout
    tncfs("fsck", "--repair", "loaded.img", status=1)
    tncfs("ls", "loaded.img")


def test_a_damaged_partition_must_be_copied_out_first(tncfs, export, tmp_path):
    (tmp_path / "chip.bin").write_bytes(bytes(ERASE_SIZE) + export.read_bytes())
    choice = "chip.bin", "--mtdparts", "16k(boot),-(root)", "--volume", "root"
    assert "copy the partition to a file with 'tncfs cat'" in tncfs("ls", *choice, status=1).stderr
    assert tncfs("cat", *choice, text=False).stdout == export.read_bytes()
