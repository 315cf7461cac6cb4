"""Outside coders, found through real entry points. The first is the example in the manual."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.compressors.samples import notice

PAGE = (Path(__file__).parents[2] / "docs/coder-plugins.md").read_text()
[EXAMPLE] = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
[ENTRY_POINT] = re.findall(r'\[project\.entry-points\."(.*)"\]\n(\w+) = "(.*)"', PAGE)


def install(directory, source):
    """What pip would leave. Gives the environment that has it."""
    metadata = directory / "site/tncfs_primed-1.0.dist-info"
    metadata.mkdir(parents=True)
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: tncfs-primed\nVersion: 1.0\n")
    (metadata / "entry_points.txt").write_text("[{}]\n{} = {}\n".format(*ENTRY_POINT))
    (directory / "site/primed.py").write_text(source)
    return {"PYTHONPATH": str(directory / "site")}


@pytest.fixture
def tree(tmp_path):
    (tmp_path / "tree").mkdir()
    for n in range(40):
        (tmp_path / f"tree/{n}").write_bytes(re.sub(rb" = \d+", b"", notice(str(n), 30)))
    return tmp_path / "tree"


def test_the_example_trains_wins_and_is_needed_to_read(tncfs, tmp_path, tree):
    env = install(tmp_path, EXAMPLE)
    tncfs("mkfs", "a.img", "--root", tree, "--coders", "zlib,primed", env=env)
    primed = json.loads(tncfs("info", "--json", "a.img", env=env).stdout)["coders"]["primed"]
    assert primed["blocks"] == 40 and primed["model_bytes"] > 0
    assert tncfs("cat", "a.img", "/7", env=env).stdout == (tree / "7").read_text()
    [line] = tncfs("cat", "a.img", "/7", status=1).stderr.splitlines()
    assert "'primed' is not installed" in line


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("import nothing_of_the_kind", "'primed' failed to load from primed:PrimedCoder"),
        (EXAMPLE.replace('name = "primed"', 'name = "other"'), "is not a Coder named 'primed'"),
        (EXAMPLE.replace("id = 1000", "id = 70000"), "an id from 1 to 65535"),
    ],
    ids=["import", "name", "id"],
)
def test_a_broken_plug_in_is_named_and_can_be_left_out(tncfs, tmp_path, tree, source, message):
    env = install(tmp_path, source)
    [line] = tncfs("mkfs", "a.img", "--root", tree, env=env, status=1).stderr.splitlines()
    assert message in line
    tncfs("mkfs", "a.img", "--root", tree, "--coders", "zlib", env=env)


def test_reading_needs_no_heavy_import():
    script = """
import sys
from compressors.registry import find_coder
import compressors.armlib.model
for name in ("zlib", "zstd", "armlib", "bitmask"):
    find_coder(name)
print(*{"numpy", "elftools", "importlib.metadata"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", script]).split() == []
