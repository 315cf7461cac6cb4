import random

import pytest

from compressors.xml import srml
from compressors.xml.scan import XmlError
from tests.compressors.xml.scan.documents import awkward, canonical, random_document
from tests.compressors.xml.srml.support import document, node, random_rules, rules

ROOT = "srml:root"


def reduced(text, given):
    """Checks the way back too."""
    small = srml.reduce(document(text), given)
    assert canonical(srml.complete(document(small), given)) == canonical(text)
    return small


def test_the_thesis_example_of_absent_attributes():
    """Section 1.4.1."""
    given = rules(("A", ROOT, "x", "<data>100</data>"), ("A", ROOT, "y", "<data>200</data>"))
    text = '<calc><A x="100" y="200"/><A x="99" y="200"/><A x="88" y="201"/><A/></calc>'
    assert reduced(text, given) == (
        b'<calc xmlns:srml="urn:tncfs:srml"><A/><A x="99"/><A x="88" y="201"/><A srml:var="x y"/></calc>'
    )


def test_the_thesis_example_of_types():
    """Figures 1.1, 1.8 and 1.10: of 3 * (2.5 + 4), only the numbers keep their types."""
    operand = '<attribute element="expr" num="{}" from="begin" attrib="type"/>'
    real = [node('binary-op op="equal"', operand.format(number), "real") for number in (1, 2)]
    either = node("if-expr", node('binary-op op="or"', *real), "real", "int")
    given = rules(
        ("addexpr", ROOT, "type", either),
        ("multexpr", ROOT, "type", either),
        ("expr", ROOT, "type", '<attribute element="srml:any" attrib="type"/>'),
    )
    text = (
        '<expr{r}><multexpr op="mul"{r}><expr{i}><num type="int">3</num></expr><expr{r}><addexpr op="add"{r}>'
        '<expr{r}><num type="real">2.5</num></expr><expr{i}><num type="int">4</num></expr>'
        "</addexpr></expr></multexpr></expr>"
    )
    assert reduced(text.format(r=' type="real"', i=' type="int"'), given).decode() == text.format(r="", i="")


def test_a_circle_keeps_one_attribute():
    """Figure 1.13."""
    given = rules(*[("r", a, "x", f'<attribute element="{b}" attrib="x"/>') for a, b in ("AB", "BC", "CA")])
    assert reduced('<r><A x="7"/><B x="7"/><C x="7"/></r>', given) == b'<r><A x="7"/><B/><C/></r>'
    assert reduced("<r><A/><B/><C/></r>", given).count(b"srml:var") == 1
    with pytest.raises(XmlError, match="line 2: attribute x of <A> depends on itself"):
        srml.complete(document("<r>\n<A/><B/><C/></r>"), given)


def test_a_long_chain_needs_no_recursion():
    given = rules(("r", "a", "n", node('binary-op op="sub"', '<attribute attrib="n" num="1"/>', "1")))
    text = "<r>" + "".join(f'<a n="{n}"/>' for n in range(5000)) + "</r>"
    assert reduced(text, given) == b"<r>" + b"<a/>" * 4999 + b'<a n="4999"/></r>'


@pytest.mark.parametrize("encoding", ["UTF-8", "UTF-16", "ISO-8859-1"])
def test_all_but_the_attributes_stays_as_it_is(encoding):
    given = rules(("b", ROOT, "kind", "<data>é</data>"), ("r", ROOT, "b", "<data>A &amp; B\n></data>"))
    small = reduced(awkward(encoding), given).decode(encoding)
    expected = awkward(encoding).decode(encoding).replace(" kind='é'", "")
    assert small.replace(' srml:var="kind"', "").replace(' xmlns:srml="urn:tncfs:srml"', "") == expected


def test_a_character_that_the_encoding_loses_becomes_a_reference():
    given = rules(("r", ROOT, "a", "<data>¥€</data>"))
    text = b'<?xml version="1.0" encoding="Shift_JIS"?><r a="&#165;&#8364;"/>'
    small = srml.reduce(document(text), given)
    assert small.endswith(b"<r/>")
    assert srml.complete(document(small), given) == text


def test_a_reduced_document_can_be_reduced_again():
    first, second = rules(("a", ROOT, "x", "<data>1</data>")), rules(("a", ROOT, "y", "<data>2</data>"))
    once = reduced('<r><a x="1" y="2"/><a/></r>', first)
    assert reduced(reduced(once, second), first).count(b"srml:var") == 4


def test_random_rules_lose_nothing():
    removed = 0
    for seed in range(400):
        rng = random.Random(seed)
        text = random_document(rng)
        small = reduced(text, random_rules(rng))
        removed += sum(text.count(key) - small.count(key) for key in (b"x=", b"y=", b"z="))
    assert removed > 500
