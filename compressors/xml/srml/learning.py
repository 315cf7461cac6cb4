"""Learns rules: every learner proposes, the best proposal for an attribute wins, and it stays if it pays."""

import random
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from itertools import groupby

from .compaction import plan
from .document import Document, Element
from .evaluation import Evaluator
from .rules import ROOT, THIS, Expr, Rule, dump_group, reference
from .table import Column, Guess, Table, best_of, columns, mark_cost
from .tree import grow_tree

LEARNERS = ("child", "sibling", "parent", "tree", "constant")
_SAMPLE = 4000  # rows of a table
_LEAST = 80  # No rule is shorter.
_NAMESPACE_COST = 28

_Attribute = tuple[str, str]  # an element's name and its attribute's
_SAME, _UP, _DOWN, _SIDEWAYS = 0, 1, 2, 4


def _owner(rule: Rule) -> str:
    return rule.root if rule.element in (ROOT, THIS) else rule.element


def _reads(rule: Rule, expr: Expr) -> Iterator[tuple[_Attribute, int]]:
    """The attributes that an expression refers to, and which way they lie in the tree."""
    for operand in expr.operands:
        yield from _reads(rule, operand)
    if expr.tag == "attribute":
        element, name, own = (
            expr.attributes["element"],
            expr.attributes["attrib"],
            rule.element in (ROOT, THIS),
        )
        if element == THIS:
            yield (_owner(rule), name), _SAME if expr.attributes["num"] == "0" else _SIDEWAYS
        elif element == ROOT:
            yield (rule.root, name), _SAME if own else _UP
        else:
            yield (element, name), _DOWN if own else _SIDEWAYS


class _Dependencies:
    """Tells which references could close a circle, on which `reduce` would have to keep attributes."""

    def __init__(self) -> None:
        self._edges: dict[_Attribute, set[tuple[_Attribute, int]]] = {}

    def add(self, rule: Rule) -> None:
        self._edges.setdefault((_owner(rule), rule.attrib), set()).update(_reads(rule, rule.expr))

    def circular(self, rule: Rule) -> bool:
        goal, todo = (_owner(rule), rule.attrib), list(_reads(rule, rule.expr))
        seen = set(todo)
        while todo:
            attribute, ways = todo.pop()
            if attribute == goal and (ways == _SAME or ways & (_UP | _DOWN) == _UP | _DOWN):
                return True
            further = {(other, ways | way) for other, way in self._edges.get(attribute, ())} - seen
            seen |= further
            todo += further
        return False


class _Context:
    """The elements that one rule would cover: all of a name, or those under parents of one name."""

    def __init__(self, root: str, element: str, rows: list[Element]) -> None:
        self.root, self.element, self.rows = root, element, rows
        self.sample = random.Random(0).sample(rows, _SAMPLE) if len(rows) > _SAMPLE else rows
        self._columns: list[Column] | None = None

    def columns(self) -> list[Column]:
        if self._columns is None:
            self._columns = columns(self.sample, self.element != ROOT)
        return self._columns

    def rule(self, name: str, expr: Expr) -> Rule:
        return Rule(self.root, self.element, name, expr)


def _seen_before(column: Column, rows: Sequence[Element], name: str) -> Column:
    """The column, without the values that a reader meets only after the attribute `name`."""
    other = column.expr.attributes["attrib"]
    if column.expr != reference(other):
        return column
    firsts = (next((key for key in row.attributes if key in (name, other)), None) for row in rows)
    return column._replace(
        values=[v if first == other else None for v, first in zip(column.values, firsts, strict=True)]
    )


class _Learner:
    def __init__(
        self,
        documents: Sequence[Document],
        given: Sequence[Rule],
        learners: Collection[str],
        one_pass: bool = False,
    ) -> None:
        self._one_pass = one_pass
        self._documents, self._given, self._learners = documents, given, learners
        self._sizes = {
            element: element.removable() for document in documents for element in document.elements
        }
        self._ruled = Evaluator(given, documents[0]).rules_of
        self._dependencies = _Dependencies()
        for rule in given:
            self._dependencies.add(rule)

    def propose(self) -> list[Rule]:
        by_name: dict[str, list[Element]] = {}
        for element in self._sizes:
            if not element.name.startswith("srml:"):
                by_name.setdefault(element.name, []).append(element)
        rules = []
        for tag, rows in by_name.items():
            stakes: Counter[str] = Counter()
            by_parent: dict[str, list[Element]] = {}
            for row in rows:
                stakes.update(self._sizes[row])
                if row.parent:
                    by_parent.setdefault(row.parent.name, []).append(row)
            own = _Context(tag, ROOT, rows)
            inherited = [_Context(parent, tag, group) for parent, group in by_parent.items()]
            for name, stake in stakes.most_common():
                if stake > _LEAST and not name.startswith("srml:"):
                    # An attribute is synthesized or inherited, never both. The first holds under any parent.
                    (gain, general), (more, special) = self._best([own], name), self._best(inherited, name)
                    for rule in special if more > gain + _LEAST or not general else general:
                        self._dependencies.add(rule)
                        rules.append(rule)
        return sorted(rules, key=lambda rule: rule.root)

    def _best(self, contexts: list[_Context], name: str) -> tuple[float, list[Rule]]:
        total, rules = 0.0, []
        for context in contexts:
            if guesses := list(self._guesses(context, name)):
                gain, expr = best_of(guesses)
                rule = context.rule(name, expr)
                gain -= len(rule.dump()) - len(expr.dump())
                if gain > 0:
                    total += gain
                    rules.append(rule)
        return total, rules

    def _guesses(self, context: _Context, name: str) -> Iterator[Guess]:
        free = [index for index, row in enumerate(context.sample) if name not in self._ruled(row)]
        rows, scale = [context.sample[index] for index in free], len(context.rows) / len(context.sample)
        stake = scale * sum(self._sizes[row].get(name, 0) for row in rows)
        if stake <= _LEAST:
            return
        near = [
            column._replace(values=[column.values[index] for index in free])
            for column in context.columns()
            if self._one_pass or not self._dependencies.circular(context.rule(name, column.expr))
        ]
        if self._one_pass:
            near = [_seen_before(column, rows, name) for column in near]
        table = Table(name, rows, self._sizes, near, scale, 0 if self._one_pass else mark_cost(name))
        copies = zip(table.columns, table.copies(table.rows), strict=True)
        guesses = [guess for column, guess in copies if column.learner in self._learners]
        if "tree" in self._learners and (tree := grow_tree(table)):
            guesses.append(tree)
        if "constant" in self._learners:
            guesses.append(table.constant(table.rows))
        # A coder's statistics do better than a rule that is seldom right.
        yield from (guess for guess in guesses if not self._one_pass or guess.gain > stake / 4)

    def savings(self, rules: list[Rule]) -> tuple[Counter[Rule | None], int]:
        """The bytes that each rule really saves, and all together with the learned rules' text counted."""
        saved: Counter[Rule | None] = Counter()
        for document in self._documents:
            evaluator = Evaluator([*self._given, *rules], document)
            changes = plan(document, evaluator)
            saved[None] -= _NAMESPACE_COST * any(change.absent for change in changes.values())
            for element, change in changes.items():
                for name in change.removed:
                    saved[evaluator.rules_of(element)[name]] += self._sizes[element][name]
                for number, name in enumerate(change.absent):
                    saved[evaluator.rules_of(element)[name]] -= len(name) + 1 if number else mark_cost(name)
        text = "".join(dump_group(*group) for group in groupby(rules, lambda rule: rule.root))
        return saved, sum(saved.values()) - len(text.encode())


def learn_in_one_pass(documents: Sequence[Document]) -> list[Rule]:
    """Constants, and copies of earlier attributes: for a coder that keeps each attribute's place."""
    return _Learner(documents, (), ("sibling", "parent", "constant"), one_pass=True).propose()


def learn(
    documents: Sequence[Document], given: Sequence[Rule] = (), learners: Collection[str] = LEARNERS
) -> list[Rule]:
    """The given rules, then learned ones for other attributes. Each saves more than its own text."""
    learner = _Learner(documents, given, learners)
    rules = learner.propose()
    while True:
        saved, total = learner.savings(rules)
        paying = []
        for root, group in groupby(rules, lambda rule: rule.root):
            kept = [rule for rule in group if saved[rule] > len(rule.dump().encode())]
            if sum(saved[rule] for rule in kept) > len(dump_group(root, kept).encode()):
                paying += kept
        if len(paying) == len(rules):
            return [*given, *rules] if total > learner.savings([])[1] else list(given)
        rules = paying
