import re
import subprocess
import sys
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]
PAGES = [CHECKOUT / "README.md", *sorted(CHECKOUT.glob("docs/**/*.md"))]


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (CHECKOUT / page).read_text(), re.DOTALL)


def test_the_api_example_runs(fuse, tmp_path):
    (script,) = examples("docs/api.md", "python")
    assert int(subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)) > 0


def test_the_command_examples_run(fuse, tmp_path):
    (tmp_path / "rootfs/etc").mkdir(parents=True)
    (tmp_path / "rootfs/etc/hostname").write_text("board\n")
    script = "".join(
        [f'tncfs() {{ "{sys.executable}" -m tncfs "$@"; }}\n', *examples("docs/commands.md", "sh")]
    )
    assert b"\nboard\n" in subprocess.check_output(["bash", "-o", "pipefail", "-ec", script], cwd=tmp_path)


def test_the_contributors_map_names_what_exists():
    paths = re.findall(r"`(\w+/[\w/.]*)`", (CHECKOUT / "docs/contributing.md").read_text())
    assert len(paths) > 20
    assert [path for path in paths if "NAME" not in path and not (CHECKOUT / path).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(CHECKOUT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
