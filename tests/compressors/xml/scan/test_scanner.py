from io import BytesIO

import pytest

from compressors.xml.scan import MAX_DEPTH, MAX_MARKUP, Parser, Scanner, Source, Start, XmlError
from tests.compressors.xml.scan.documents import awkward


def scan(document):
    scanner = Scanner()
    events = [event for _, text in Source(BytesIO(document)) for event in scanner.feed(text)]
    return events + scanner.feed(b"", True)


def entities(count, value, body="&e0;"):
    declared = "".join(f'<!ENTITY e{n} "{value.replace("@", f"&e{n + 1};")}">' for n in range(count))
    return f'<!DOCTYPE r [{declared}<!ENTITY e{count} "ha">]><r>{body}</r>'.encode()


FIFTH = "\ufeff<ștampilă ስም='😀'>\ufeff€<ឈ្មោះ/>ș<𠀀 a\u0346\u203f='' \u0660=''>。</𠀀></ștampilă>".encode()


@pytest.mark.parametrize("document", [awkward(), FIFTH], ids=len)
@pytest.mark.parametrize("step", [1, 2, 7, 1000])
def test_the_pieces_are_the_input_however_it_is_cut(step, document):
    scanner, out = Scanner(), b""
    for at in range(0, len(document) + step, step):
        events = scanner.feed(document[at : at + step], at >= len(document))
        out += b"".join(event.before + event.tag for event in events) + scanner.take_text()
    assert out == document


def test_names_follow_the_fifth_edition():
    assert [
        (event.name, event.attributes, event.tag[:5]) for event in scan(FIFTH) if isinstance(event, Start)
    ] == [
        ("ștampilă", {"ስም": "😀"}, "<ștam".encode()[:5]),
        ("ឈ្មោះ", {}, "<ឈ្".encode()[:5]),
        ("𠀀", {"a\u0346\u203f": "", "\u0660": ""}, "<𠀀".encode()),
    ]


def test_a_long_text_in_such_letters_comes_through():
    found = []
    Parser(lambda *_: None, lambda _: None, found.append).feed(f"<a>{'ș' * 200_000}</a>".encode(), True)
    assert "".join(found) == "ș" * 200_000


def test_values_are_normalized_and_entities_keep_their_elements():
    starts = [event for event in scan(awkward()) if isinstance(event, Start)]
    assert [event.name for event in starts] == ["r", "b", "c", "b", "c", "b"]
    assert starts[0].attributes == {"xmlns:n": "urn:n", "a": 'say "hi"', "b": "A & B\n>"}
    assert starts[3].attributes == {"list": "x y"}


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (b"", "line 1: .*no element"),
        (b"<a>\n<b>\n</a>", "line 3: .*mismatched tag"),
        ("<ș>ș\n<ț>ș€</ș>".encode(), "line 2: .*column 8: mismatched tag"),
        (("<a>" + "ș" * 20000 + "&</a>").encode(), "line 1: .*column 20005: "),
        ("<\u0346/>".encode(), "column 2: "),
        ("<a\u00d7/>".encode(), "column 3: "),
        ("<a\U000f0000/>".encode(), "column 3: "),
        ("<a ș='' ș=''/>".encode(), "column 9: duplicate attribute"),
        (b"<a>\n<b>", "line 2: .*ends inside an element"),
        (b"<a>\r\n\r\n<b c='&'/></a>", "line 3: malformed"),
        (b"<a>" + b"\n" * 40000 + b"\xe9</a>", "line 40001: bytes that are not utf-8"),
        (b"<a>\n\xc3", "line 2: bytes that are not utf-8"),
        (b"<?xml version='1.0' encoding='klingon'?><a/>", "unsupported encoding klingon"),
        (b"<?xml version='1.0' encoding='zlib'?><a/>", "unsupported encoding zlib"),
        (b"<?xml version='1.0' encoding='UTF-16'?><a/>", "not in UTF-16"),
        (b"<a>" * (MAX_DEPTH + 1), "deeper than the limit"),
        (b"<a><!--" + b"x" * (MAX_MARKUP + (1 << 19)), "longer than the limit"),
        (entities(9, "@" * 10), "expands past the limit"),
        (entities(9, "@" * 10).replace(b"ha", b""), "expands past the limit"),
        (entities(40, "@"), "nests past the limit"),
        (entities(50000, "@"), "more entities refer to others"),
        (entities(1, "&e0;"), "circular"),
        (entities(1, "x" * 50000, "&e0;" * 5000), "entity expansion is past the limit"),
        (entities(1, "x" * 50000, "<a b='&e0;'/>" * 5000), "entity expansion is past the limit"),
        (entities(9, "@" * 10).replace(b"]>", b"<!ATTLIST r a CDATA '&e0;'>]>"), "entity expansion is past"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_refused_with_its_line(document, message):
    with pytest.raises(XmlError, match=message):
        scan(document)


def test_the_limit_of_depth_is_allowed():
    assert len(scan(b"<a>" * MAX_DEPTH + b"</a>" * MAX_DEPTH)) == 2 * MAX_DEPTH


def test_nothing_external_is_loaded(tmp_path):
    (broken := tmp_path / "broken").write_text("<<<")  # Loading it in any role would fail.
    subset = f'<!ENTITY e SYSTEM "{broken}"><!ENTITY % p SYSTEM "{broken}">%p;'
    events = scan(f'<!DOCTYPE r SYSTEM "{broken}" [{subset}]><r>&e;&unknown;</r>'.encode())
    assert events[-1].before == b"&e;&unknown;"
