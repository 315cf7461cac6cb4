import random

import pytest

from compressors.xml import srml
from compressors.xml.srml.rules import data, reference
from tests.compressors.xml.block.samples import board
from tests.compressors.xml.scan.documents import canonical, random_document
from tests.compressors.xml.srml.support import document, rules


def repeated(template, count=60):
    return document("<r>" + "".join(template.format(f"value {n * n}") for n in range(count)) + "</r>")


def summary(learned):
    return [(rule.root, rule.element, rule.attrib, rule.expr) for rule in learned]


@pytest.mark.parametrize(
    ("learner", "template", "expected"),
    [  # The first three are figure 1.16.
        (
            "child",
            '<book firstSection="{0}"><section name="{0}"/><section name="x{0}"/></book>',
            ("book", "srml:root", "firstSection", reference("name", "section")),
        ),
        ("sibling", '<book total="{0}" word="{0}"/>', ("book", "srml:root", "total", reference("word"))),
        (
            "parent",
            '<book author="{0}"><section author="{0}"/><section author="x{0}"/></book>',
            ("book", "section", "author", reference("author", "srml:root")),
        ),
        ("constant", '<book id="{0}" cover="soft"/>', ("book", "srml:root", "cover", data("soft"))),
    ],
)
def test_each_learner_finds_its_rule_if_it_pays(learner, template, expected):
    assert summary(srml.learn([repeated(template)], learners=[learner])) == [expected]
    assert srml.learn([repeated(template)], learners=["tree"]) == []
    assert srml.learn([repeated(template, 3)]) == []


def test_the_tree_ties_the_colour_to_its_code():
    """Figure 1.17."""
    rng, codes = random.Random(0), {"blue": 5, "red": 3, "green": 2, "black": 1}
    cars = [
        f'<car color="{color}" ccode="{codes[color]}" doors="{rng.choice("35")}"/>'
        for color in rng.choices(list(codes), k=400)
    ]
    pool = document(f"<car-set>{''.join(cars)}</car-set>")
    learned = srml.learn([pool], learners=["tree"])
    assert [rule.attrib for rule in learned] == ["color"]
    assert b"color" not in srml.reduce(pool, learned)


def test_marks_of_absent_attributes_count_against_a_rule():
    assert srml.learn([repeated('<a k="constant"/><a/><a/>', 200)], learners=["constant"]) == []


def test_learning_adds_to_the_users_rules_and_closes_no_circle():
    books = repeated('<book total="{0}" word="{0}" cover="soft"/>')
    given = rules(("book", "srml:root", "word", '<attribute attrib="total"/>'))
    learned = srml.learn([books], given)
    assert learned[0] is given[0]
    assert [rule.attrib for rule in learned] == ["word", "cover"]


def test_rules_carry_over_to_other_documents():
    learned, other = srml.learn([document(board("a", 40)), document(board("b", 40))]), board("c", 40)
    small = srml.reduce(document(other), learned)
    assert b"status" not in small
    assert small.count(b" label=") + small.count(b" name=") + small.count(b" owner=") == 41
    assert canonical(srml.complete(document(small), learned)) == canonical(other)


@pytest.mark.parametrize("seed", range(4))
def test_learned_rules_never_cost_more_than_they_save(seed):
    text = random_document(random.Random(seed), 1500).replace(b'"1"', b'"a rather long value"')
    learned = srml.learn([document(text)])
    assert learned
    assert len(srml.reduce(document(text), learned)) + len(srml.dump_rules(learned)) < len(text)
