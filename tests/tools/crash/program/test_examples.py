"""The examples of docs/power-cuts.md, run from the page itself."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

TOP = Path(__file__).parents[4]
PAGE = (TOP / "docs" / "power-cuts.md").read_text()
COMMANDS = [
    pytest.param(variable, command, verdict, id=re.search(r'--run "\$\w+.([^"]*)', command)[1])
    for variable, block in re.findall(r"```sh\n(\w+=\$PWD\S+)\n(.*?)```", PAGE, re.DOTALL)
    for command, verdict in re.findall(r"(.*?) +# (fails|passes)\n", block)
]
SYMPTOMS = {
    "unsafe": "truncate network.conf",
    "wal normal": "were committed, but",
    "off full": "half a transfer",
}


def test_the_page_has_its_examples():
    assert len(COMMANDS) == 5


@pytest.mark.parametrize(("variable", "command", "verdict"), COMMANDS)
def test_an_example_does_what_the_page_says(fuse, variable, command, verdict):
    env = {**os.environ, "PATH": f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}"}
    line = f"{variable}; {command} --cuts {16 if 'bank' in variable else 'all'}"
    result = subprocess.run(line, shell=True, cwd=TOP, env=env, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (verdict == "fails", "")
    assert next((text for key, text in SYMPTOMS.items() if key in command), "none failed") in result.stdout


def test_the_pytest_example_passes(fuse):
    example = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], example)
    example["test_state_survives_power_cuts"]()
