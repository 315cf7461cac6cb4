import random
from io import BytesIO

import pytest

from compressors.xml import srml
from compressors.xml.scan import XmlError
from tests.compressors.xml.srml.support import document, node, random_rules, rules

FAMILY = '<r v="R"><a v="1"/><b v="2"/><a v="3" w="x"/><b v="4"/><a v="5"/></r>'
NOTHING = "<no-data/>"


def value(expr, element="a"):
    """What the expression gives on the middle child, or on the root."""
    done = document(srml.complete(document(FAMILY), rules(("r", element, "out", expr))))
    return done.elements[0 if element == "srml:root" else 3].attributes.get("out")


@pytest.mark.parametrize(
    ("left", "op", "right", "expected"),
    [
        ("0.1", "add", "0.2", "0.3"),
        ("2", "sub", "5", "-3"),
        ("2.5", "mul", "40", "100"),
        ("0", "mul", "-1", "0"),
        ("7", "div", "2", "3.5"),
        ("7", "div", "0", None),
        ("2", "exp", "10", "1024"),
        ("9", "exp", "999999999", None),
        ("0", "exp", "-1", None),
        ("x", "add", "1", None),
        (NOTHING, "add", "1", None),
        ("a", "equal", "a", "1"),
        ("1.0", "equal", "1", "0"),
        (NOTHING, "equal", NOTHING, "1"),
        ("", "not-equal", NOTHING, "1"),
        ("9", "less", "10", "1"),
        ("9x", "less", "10x", "0"),
        ("b", "greater", "a", "1"),
        ("0.0", "or", "", "0"),
        ("no", "or", NOTHING, "1"),
        ("1", "xor", "2", "0"),
        ("1", "and", "2", "1"),
        ("0", "nor", "0", "1"),
        ("abc", "contains", "b", "1"),
        ("abc", "begins-with", "b", "0"),
        ("abc", "ends-with", "bc", "1"),
        (" a", "concat", "&amp;", " a&"),
    ],
)
def test_operators(left, op, right, expected):
    assert value(node(f'binary-op op="{op}"', left, right)) == expected


@pytest.mark.parametrize(
    ("name", "arguments", "expected"),
    [
        ("length", ["héllo"], "5"),
        ("length", [NOTHING], None),
        ("upper", ["aé"], "Aé"),
        ("lower", ["AB"], "ab"),
        ("trim", [" a b\n"], "a b"),
        ("substring", ["abcde", "1", "3"], "bcd"),
        ("substring", ["abcde", "x", "3"], None),
        ("substring-before", ["a.b.c", "."], "a"),
        ("substring-after", ["a.b.c", "."], "b.c"),
        ("substring-after", ["a", "."], None),
        ("replace", ["a-b-c", "-", "_"], "a_b_c"),
        ("pad", ["7", "3", "0"], "007"),
        ("pad", ["7", "99999999999", "0"], None),
        ("mod", ["17", "5"], "2"),
        ("mod", ["17", "0"], None),
        ("to-hex", ["255"], "ff"),
        ("from-hex", ["0x1F"], "31"),
    ],
)
@pytest.mark.parametrize("spelling", ["extern-function", "external-function"])
def test_functions(spelling, name, arguments, expected):
    assert value(node(f'{spelling} name="{name}"', *arguments)) == expected


@pytest.mark.parametrize(
    ("where", "on_child", "on_root"),
    [
        ("", "3", "R"),
        ('element="srml:root"', "R", "R"),
        ('num="-1"', "1", None),
        ('num="1"', "5", None),
        ('num="2"', None, None),
        ('element="b"', "2", "2"),
        ('element="b" num="-1"', "2", None),
        ('element="b" num="1"', "4", "2"),
        ('element="srml:any" num="-1"', "2", None),
        ('element="a" from="begin" num="3"', "5", "5"),
        ('element="b" from="end" num="1"', "4", "4"),
        ('element="srml:any" from="end" num="2"', "4", "4"),
        ('element="c"', None, None),
    ],
)
def test_references(where, on_child, on_root):
    expr = f'<attribute attrib="v" {where}/>'
    assert (value(expr), value(expr, "srml:root")) == (on_child, on_root)


def loop(tag, op, bound):
    return node(tag, node(f'binary-op op="{op}"', "<current-attribute/>", bound), "yes", "no")


@pytest.mark.parametrize(
    ("expr", "expected"),
    [
        ("<position/>", "2"),
        ('<position element="a"/>', "1"),
        ('<position element="b" from="end"/>', "1"),
        (node("if-element", "2", "b"), "1"),
        (node('if-element from="end"', "1", "b"), "0"),
        (node("if-element", "9", "a"), "0"),
        (node("if-expr", "0", "yes", "no"), "no"),
        (node("if-expr", "2", NOTHING, "no"), None),
        (loop('if-all element="b" attrib="v"', "less", "5"), "yes"),
        (loop('if-all attrib="v"', "less", "5"), "no"),
        (loop('if-all element="c"', "less", "0"), "yes"),
        (loop('if-any element="b"', "equal", "x"), "no"),
        (loop('if-any element="srml:this"', "equal", "x"), "yes"),
        (loop('if-any element="srml:root"', "equal", "R"), "yes"),
    ],
)
def test_conditions_and_positions(expr, expected):
    assert value(expr) == expected


def test_the_first_rule_for_an_attribute_is_used():
    both = [("r", "a", "o", "<data>1</data>"), ("a", "srml:root", "o", "<data>2</data>")]
    assert srml.complete(document("<r><a/></r>"), rules(*both)) == b'<r><a o="1"/></r>'
    assert srml.complete(document("<r><a/></r>"), rules(*both[::-1])) == b'<r><a o="2"/></r>'


def test_rules_are_written_as_they_are_read():
    for seed in range(30):
        made = random_rules(random.Random(seed))
        assert [vars(r) for r in srml.read_rules(BytesIO(srml.dump_rules(made)))] == list(map(vars, made))


@pytest.mark.parametrize(
    ("expr", "message"),
    [
        ("\n<eval/>", "line 2: <eval> cannot be inside <expr>"),
        ('<extern-function name="os.system"/>', "must be one of length"),
        (node('extern-function name="length"'), "takes 1 <param>, not 0"),
        (node('binary-op op="plus"', "1", "2"), "must be one of add"),
        (node('binary-op op="add"', "1"), "takes 2 <expr>, not 1"),
        ("<attribute/>", "needs the attribute attrib"),
        ('<attribute attrib="a" nun="1"/>', "has no attribute nun"),
        ('<attribute attrib="a" num="one"/>', "a whole number"),
        ('<attribute attrib="a" element="srml:parent"/>', "a name, or one of"),
        ("<current-attribute/>", "belongs in the condition"),
        ("7", "put it in <data>"),
        ("", "takes 1 expression, not 0"),
        ("<if-expr><expr>" * 100, "nest deeper"),
    ],
)
def test_a_wrong_rule_is_named(expr, message):
    with pytest.raises(XmlError, match=message):
        rules(("r", "a", "x", expr))


def test_costly_rules_are_stopped(monkeypatch):
    monkeypatch.setattr("compressors.xml.srml.evaluation.FREE_STEPS", 1000)
    expr = "1"
    for _ in range(20):
        expr = node('if-all attrib="v"', expr, "1", "0")
    with pytest.raises(XmlError, match="more than the limit"):
        value(expr)
