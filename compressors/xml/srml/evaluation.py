"""Finds the rule of each attribute and computes it.

An evaluation is a generator: it yields each attribute that it needs and is sent the value. So `reduce`
sees what a rule depends on, and `complete` follows a chain of any length without recursion.
"""

from bisect import bisect_left
from collections.abc import Generator, Iterator, Sequence
from operator import attrgetter

from ..scan import XmlError
from .document import Document, Element, is_declaration
from .rules import ALL, ANY, ROOT, THIS, Expr, Rule
from .values import Value, call, integer, is_true, operate, truth

Key = tuple[Element, str]
Evaluation = Generator[Key, Value, Value]

FREE_STEPS = 2_000_000
STEPS_PER_ATTRIBUTE = 200
_CHARACTERS_PER_STEP = 256
_INDEX = attrgetter("index")


def _matching(parent: Element | None, name: str, this: Element) -> Sequence[Element]:
    if parent is None:
        return [this] if name in (THIS, ANY, ALL, this.name) else []
    if name in (ANY, ALL):
        return parent.children
    return parent.named.get(this.name if name == THIS else name, ())


def locate(expr: Expr, root: Element, this: Element) -> Element | None:
    """The element that an `attribute` expression refers to."""
    name, origin, num = expr.attributes["element"], expr.attributes["from"], int(expr.attributes["num"])
    if name == ROOT:
        return root
    if name == THIS and origin == "current" and not num:
        return this
    row = _matching(this.parent if name == THIS else root, name, this)
    if origin != "current":
        index = max(abs(num), 1) - 1 if origin == "begin" else len(row) - max(abs(num), 1)
    elif this is root and name != THIS:
        index = num - (num > 0)  # An element stands before its children.
    else:
        index = bisect_left(row, this.index, key=_INDEX)
        if index < len(row) and row[index] is this:
            index += num
        else:
            index = index + num - (num > 0) if num else 0
    return row[index] if 0 <= index < len(row) else None


def _position(expr: Expr, this: Element) -> str:
    name = expr.attributes["element"]
    row = _matching(this.parent, THIS if name == ROOT else name, this)
    if expr.attributes["from"] == "begin":
        return str(bisect_left(row, this.index, key=_INDEX))
    return str(len(row) - bisect_left(row, this.index + 1, key=_INDEX))


def _is_child(root: Element, number: Value, name: Value, origin: str) -> bool:
    try:
        count = integer(number or "")
    except ValueError:
        return False
    index = count - 1 if origin == "begin" else -count
    return 0 < count <= len(root.children) and root.children[index].name == name


class Evaluator:
    def __init__(self, rules: Sequence[Rule], document: Document) -> None:
        self._by_root: dict[str, list[tuple[int, Rule]]] = {}
        for number, rule in enumerate(rules):
            self._by_root.setdefault(rule.root, []).append((number, rule))
        self._tables: dict[tuple[str, str], dict[str, Rule]] = {}
        self._steps = FREE_STEPS + STEPS_PER_ATTRIBUTE * sum(len(self.rules_of(e)) for e in document.elements)

    def rules_of(self, element: Element) -> dict[str, Rule]:
        """The rule for each attribute: the first in the file, if there are several."""
        place = element.parent.name if element.parent else "", element.name
        if place not in self._tables:
            own = [row for row in self._by_root.get(place[1], ()) if row[1].element in (ROOT, THIS)]
            inherited = [
                row for row in self._by_root.get(place[0], ()) if row[1].element in (place[1], ANY, ALL)
            ]
            table = self._tables[place] = {}
            for _, rule in sorted(own + inherited):
                table.setdefault(rule.attrib, rule)
        return self._tables[place]

    def start(self, key: Key) -> Evaluation:
        this, name = key
        rule = self.rules_of(this)[name]
        root = this if rule.element in (ROOT, THIS) else this.parent or this
        return self._value(rule.expr, root, key, None)

    def _spend(self, steps: int, this: Element) -> None:
        self._steps -= steps
        if self._steps < 0:
            limit = f"{FREE_STEPS:,} steps plus {STEPS_PER_ATTRIBUTE} for each attribute that has a rule"
            raise XmlError(this.line, f"the rules take more than the limit of {limit}; simplify them")

    def _looped(self, expr: Expr, root: Element, key: Key) -> Iterator[Key]:
        """The same attributes in the same order, whether or not the document is reduced."""
        name, attrib, this = expr.attributes["element"], expr.attributes["attrib"], key[0]
        for element in [root] if name == ROOT else [this] if name == THIS else _matching(root, name, this):
            names = [attrib]
            if attrib in (ALL, ANY):
                every = element.attributes.keys() | self.rules_of(element)
                names = sorted(n for n in every if not is_declaration(n) and not n.startswith("srml:"))
            self._spend(1 + len(names), this)
            yield from ((element, each) for each in names if (element, each) != key)

    def _value(self, expr: Expr, root: Element, key: Key, current: Value) -> Evaluation:
        tag, operands, this = expr.tag, expr.operands, key[0]
        value: Value = None
        if tag == "attribute":
            if element := locate(expr, root, this):
                value = yield element, expr.attributes["attrib"]
        elif tag == "data":
            value = expr.text
        elif tag == "current-attribute":
            value = current
        elif tag == "position":
            value = _position(expr, this)
        elif tag == "if-expr":
            holds = is_true((yield from self._value(operands[0], root, key, current)))
            value = yield from self._value(operands[1 if holds else 2], root, key, current)
        elif tag in ("if-all", "if-any"):
            holds = tag == "if-all"
            for other in self._looped(expr, root, key):
                each = yield other
                if each is not None and holds != is_true(
                    (yield from self._value(operands[0], root, key, each))
                ):
                    holds = not holds
                    break
            value = yield from self._value(operands[1 if holds else 2], root, key, current)
        elif tag != "no-data":
            values = []
            for operand in operands:
                values.append((yield from self._value(operand, root, key, current)))
            self._spend(sum(len(each or "") for each in values) // _CHARACTERS_PER_STEP, this)
            if tag == "binary-op":
                value = operate(expr.attributes["op"], *values)
            elif tag == "if-element":
                value = truth(_is_child(root, values[0], values[1], expr.attributes["from"]))
            else:
                value = call(expr.attributes["name"], values)
        self._spend(1, this)
        return value
