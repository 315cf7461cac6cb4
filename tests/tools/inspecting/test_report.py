import re
from html.parser import HTMLParser

import pytest
import tncfs as api
from tncfs.inspecting.report import write_report

from flashsim import Chip
from tests.fsd.support import noise


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.words = set(), [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.words += data

    @property
    def titles(self):
        return [value for name, value in self.attributes if name == "title"]


def report(image):
    write_report(image, image.with_suffix(".html"))
    return Page(image.with_suffix(".html"))


def test_the_maps_show_each_erase_block_as_the_chip_has_it(tmp_path):
    api.mkfs(tmp_path / "a.img", size="4M", bad_blocks=1)
    with api.open(tmp_path / "a.img") as volume:
        for turn in range(20):
            volume.write_bytes("hot", noise(500_000, turn))
            volume.sync()
    with Chip.open(str(tmp_path / "a.img"), writable=False) as chip:
        erases = {n: state.erases for n, state in chip.touched_blocks().items()}
        expected = ["bad" if chip.is_bad(n) else str(erases.get(n, 0)) for n in range(32)]
    page = report(tmp_path / "a.img")
    assert [re.fullmatch(rf"Erase block {n}: (\w+).*", page.titles[n])[1] for n in range(32)] == expected
    assert sum("live" in title and "dead" in title for title in page.titles) == 31
    assert "/hot" in page.words


def test_names_stay_text_and_the_page_loads_nothing(tmp_path):
    name = '<img src=x onerror="alert(1)">\x1b\u202e'
    api.mkfs(tmp_path / "a.img", label="<script>")
    with api.open(tmp_path / "a.img") as volume:
        volume.write_bytes(name, b"data")
    page = report(tmp_path / "a.img")
    assert '<img src=x onerror="alert(1)">\\x1b\\u202e' in page.words
    assert not page.tags & {"img", "script", "link"}
    assert not {name for name, _ in page.attributes} & {"src", "href", "onerror"}


def test_a_64_gib_chip_gives_a_small_page(tmp_path):
    api.mkfs(tmp_path / "a.img", size="64G", bad_blocks=200)
    page = report(tmp_path / "a.img")
    assert "200 bad erase blocks" in page.words
    assert len(page.titles) <= 2 * 64 * 32


def test_only_an_older_report_is_replaced_unasked(tmp_path):
    api.mkfs(tmp_path / "a.img")
    assert report(tmp_path / "a.img").words == report(tmp_path / "a.img").words
    (tmp_path / "a.html").write_text("mine")
    with pytest.raises(api.Error, match="--force"):
        report(tmp_path / "a.img")
    assert (tmp_path / "a.html").read_text() == "mine"
