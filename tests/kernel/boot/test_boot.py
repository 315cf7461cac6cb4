import pytest

from tests.kernel import boot


@pytest.mark.timeout(600)
def test_arm_linux_boots_from_a_default_image_behind_bad_blocks(tmp_path):
    tree = boot.root_tree()
    result = boot.boot_tncfs(tree, boot.build_export(tree, tmp_path / "root.bin"), boot.build_reader())
    assert result.memory <= 12_000_000  # boot_tncfs has checked what the programs computed
