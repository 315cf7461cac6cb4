import random
from io import BytesIO
from xml.etree import ElementTree

import pytest

from compressors.xml import xsaqct
from tests.compressors.xml.block.samples import board
from tests.compressors.xml.scan.documents import awkward, random_document
from tests.compressors.xml.xsaqct.support import framed, pack, query

SHOP = b"""<shop><item id="1" tag="a&amp;b">pen<b>red</b>s</item>\
<box><item id="2"><item id="3"/></item></box><item id="4">ink<!--x-->pot<![CDATA[<s>]]></item></shop>"""


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        ("/shop/item/@id", ["1", "4"]),
        ("//item/@id", ["1", "2", "3", "4"]),
        ("/shop/box//@id", ["2", "3"]),
        ("/shop/item[1]/@*", ["1", "a&b"]),
        ("//item[1]/@id", ["1", "2", "3"]),
        ("/shop/*[3]/@id", ["4"]),
        ("//item[@tag]/b/", ["<b>red</b>"]),
        ("""//item[@tag="a&b"][@id='1']/text()""", ["pen", "s"]),
        ("/shop/item[@id='4'][1]/text()", ["ink", "pot<s>"]),
        ("/shop/item[1]//text()", ["pen", "red", "s"]),
        ("/shop/box//item", ['<item id="2"><item id="3"/></item>', '<item id="3"/>']),
        ("/shop/item[2]", ['<item id="4">ink<!--x-->pot&lt;s&gt;</item>']),
        ("/item", []),
        ("/shop/@id", []),
    ],
)
@pytest.mark.parametrize("frame_size", [1, 1000])
def test_paths(path, expected, frame_size):
    packed = framed(SHOP, frame_size)
    assert query(packed, path) == expected
    assert len(query(packed, path, counting=True)) == len(expected)


def test_entities_and_defaults_are_applied():
    packed = framed(awkward("UTF-16"))
    assert query(packed, "/r/@b") == ["A & B\n>"]
    assert query(packed, "//b/@kind") == ["plain", "plain", "é"]
    assert query(packed, "/r/i") == ['<i k="1">x</i>']


def test_a_text_that_spans_frames_is_one_match():
    packed = framed(b"<r><a><![CDATA[" + b"<" * 50000 + b"]]>" + b"&lt;" * 9000 + b"</a><b>x</b></r>", 100)
    assert query(packed, "/r/a/text()") == ["<" * 59000]
    assert query(packed, "/r/b/text()") == ["x"]


def test_answers_agree_with_elementtree():
    matches = 0
    for seed in range(24):
        rng = random.Random(seed)
        document = random_document(rng, 60)
        packed, top = (
            framed(document, rng.choice([60, 300, 9999])),
            ElementTree.fromstring(b"<t>%s</t>" % document),
        )
        for _ in range(12):
            steps = ["a", "b", "*", "a[2]", "b[1]", "c[@x]", "*[@y='1']"]
            path = "".join(rng.choice(["/", "//"]) + rng.choice(steps) for _ in range(rng.randint(1, 3)))
            found = set(top.findall("." + path))
            assert query(packed, path + "/@z") == [
                e.get("z") for e in top.iter() if e in found and "z" in e.attrib
            ]
            assert len(query(packed, path, counting=True)) == len(found)
            texts = ["".join(ElementTree.fromstring(match).itertext()) for match in query(packed, path)]
            assert texts == ["".join(e.itertext()) for e in top.iter() if e in found]
            matches += len(found)
    assert matches > 300


def test_only_the_needed_containers_are_decoded():
    document = board("a", 3000)
    packed, names = framed(document, 1 << 22), xsaqct.Query("/board/device/@name")
    assert list(names.run(BytesIO(packed))) == [e.get("name") for e in ElementTree.fromstring(document)]
    assert 0 < names.decoded < names.size / 5


@pytest.mark.parametrize(
    "path", ["", "a", "/", "/a//", "/a/..", "/a[0]", "/a[b='c']", "/@a/b", "/a|/b", "/child::a"]
)
def test_other_paths_are_refused(path):
    with pytest.raises(xsaqct.PathError, match="cannot read the path"):
        xsaqct.Query(path)


EXTERNAL = """<!DOCTYPE r SYSTEM "r.dtd" [
<!ENTITY early "&later;&nbsp;"> <!ENTITY later "L"> <!ENTITY file SYSTEM "file.xml">
<!ATTLIST p lang CDATA "&lang;">]>
<r><p alt="caf&eacute; &amp;x; &early;">X&file;&ș;<!--&c;--><![CDATA[&d;]]>&early;</p></r>""".encode()


@pytest.mark.parametrize("packed", [pack(EXTERNAL), framed(EXTERNAL), framed(EXTERNAL, 1)], ids=len)
def test_references_to_what_is_never_loaded_stay(packed):
    assert query(packed, "//p/@*") == ["caf&eacute; &x; L&nbsp;", "&lang;"]
    assert query(packed, "//p[@lang='&lang;']/text()") == ["X&file;&ș;", "&d;L&nbsp;"]
    assert query(packed, "//p") == [
        '<p alt="caf&eacute; &amp;x; L&nbsp;" lang="&lang;">X&file;&ș;<!--&c;-->&amp;d;L&nbsp;</p>'
    ]


@pytest.mark.parametrize("form", [pack, framed])
def test_references_stay_wherever_the_pieces_are_cut(form):
    value = "&eacute;12345" * 6000
    packed = form(f'<!DOCTYPE r SYSTEM "r.dtd"><r a="{value}">{value}</r>'.encode(), 5000)
    assert query(packed, "/r/@a") == query(packed, "/r/text()") == [value]


@pytest.mark.parametrize(
    ("body", "path"),
    [
        ("<e><l>&l;</l><d>{some}</d></e>" * 1200, "//l/text()"),
        ("<d>{some}</d>" * 1200 + "<l a='&l;'/>" * 1200, "//l/@a"),
        ("<d>" + "{some}" * 1200 + "</d>" + "&l;<l/>" * 1200, "/r/text()"),
    ],
    ids=["mixed", "skipped elements first", "skipped text first"],
)
def test_the_limit_on_entities_counts_what_a_query_skips(body, path):
    licence = "licence " * 1500
    document = f"<!DOCTYPE r [<!ENTITY l '{licence}'>]><r>{body.format(some='some ' * 250)}</r>"
    narrow = xsaqct.Query(path)
    assert [match == licence for match in narrow.run(BytesIO(framed(document.encode(), 1 << 18)))] == [
        True
    ] * 1200
    assert narrow.decoded < narrow.size / 5


def test_skipped_bytes_leave_no_trace_in_a_match():
    document = b"<!DOCTYPE r [<!ENTITY e 'x'>]><r><a></a><a>&e;<b/></a></r>"
    assert query(framed(document, 1), "//a") == ["<a/>", "<a>x<b/></a>"]


@pytest.mark.parametrize("form", [pack, framed])
def test_names_of_the_fifth_edition(form):
    element = '<ស្ម ስም="€ș" 𠀀="">ș&ș;<?ș ș?><!--ș--></ស្ម>'
    packed = form(f"\ufeff<!DOCTYPE ț [<!ENTITY ș '😀'>]><ț>{element}</ț>".encode())
    assert query(packed, "/ț/ស្ម[@𠀀]/@ስም") == ["€ș"]
    assert query(packed, "/ț/*") == [element.replace("&ș;", "😀")]
