import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.compressors.xml.block.samples import board, files
from tests.compressors.xml.scan.documents import awkward, canonical


def test_the_manuals_examples_run(tmp_path):
    docs = Path(__file__).parents[3] / "docs"
    manual = (docs / "xml.md").read_text() + (docs / "srml.md").read_text()
    (tmp_path / "board.xml").write_bytes(document := board("a", 60))
    (tmp_path / "mine.srml").write_text(re.search(r"```xml\n(.*?)```", manual, re.DOTALL)[1])
    script = (
        f'tncfs() {{ "{sys.executable}" -m tncfs "$@"; }}\n'
        + re.search(r"```sh\n(.*?)```", manual, re.DOTALL)[1]
    )
    output = subprocess.check_output(["bash", "-ec", script], cwd=tmp_path)
    assert output.decode().split() == re.findall(r'name="(\w+)" label="\w+" bus="spi"', document.decode())
    small = (tmp_path / "small.xml").read_bytes()
    assert b"offset=" not in small and b"status=" not in small
    assert canonical((tmp_path / "whole.xml").read_bytes()) == canonical(document)
    assert (tmp_path / "copy.xml").read_bytes() == document


def test_pipes_and_json(tncfs):
    packed = tncfs("xml", "pack", "-", input=awkward("UTF-16"), text=False).stdout
    assert tncfs("xml", "unpack", "-", input=packed, text=False).stdout == awkward("UTF-16")
    assert tncfs("xml", "query", "-", "//b", "--count", input=packed, text=False).stdout == b"3\n"
    report = json.loads(tncfs("xml", "query", "-", "//b/@kind", "--json", input=packed, text=False).stdout)
    assert (report["count"], report["matches"]) == (3, ["plain", "plain", "é"])
    assert 0 < report["decoded_bytes"] <= report["container_bytes"]


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("pack bad.xml -o out", 1, "bad.xml: line 2: malformed XML"),
        ("learn good.xml bad.xml -o out", 1, "bad.xml: line 2"),
        ("reduce good.xml -r good.xml -o out", 1, "good.xml: line 1: <a> cannot be the root of a rule file"),
        ("unpack good.xml -o out", 1, "good.xml: not a packed document"),
        ("pack good.xml -o good.xml --force", 1, "is the input itself"),
        ("pack good.xml -o bad.xml", 1, "give --force"),
        ("pack missing.xml -o out", 1, "missing.xml: No such file"),
        ("query good.xml a[", 2, "cannot read the path"),
        ("learn good.xml --learners magic", 2, "unknown learner"),
    ],
)
def test_a_failure_is_one_line_and_changes_nothing(tncfs, tmp_path, arguments, status, message):
    given = {"good.xml": "<a/>", "bad.xml": "<a>\n</b>"}
    for name, text in given.items():
        (tmp_path / name).write_text(text)
    (line,) = tncfs("xml", *arguments.split(), status=status).stderr.splitlines()
    assert message in line
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == given


def test_mkfs_finds_the_coder(tncfs, tmp_path):
    (tmp_path / "root").mkdir()
    for name, content in files().items():
        (tmp_path / "root" / name).write_bytes(content)
    tncfs("mkfs", "a.img", "--root", "root")
    assert json.loads(tncfs("info", "a.img", "--json").stdout)["coders"]["xml"]["blocks"] > 20
    assert tncfs("cat", "a.img", "/beta.xml", text=False).stdout == files()["beta.xml"]
