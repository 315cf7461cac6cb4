"""`reduce` leaves out the attributes that rules compute, and `complete` puts them back."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from ..scan import XmlError
from .document import Document, Element
from .evaluation import Evaluator, Key
from .rules import Rule
from .values import Value

VAR = "srml:var"
_XMLNS, _NAMESPACE = "xmlns:srml", "urn:tncfs:srml"
# A document that already has these gets one more underscore on each, so it can be reduced again.
_OWN_VAR = re.compile(VAR + "_*")
_OWN_NAMESPACE = re.compile(_NAMESPACE + "_*")


@dataclass
class Change:
    removed: list[str] = field(default_factory=list)
    absent: list[str] = field(default_factory=list)
    """Attributes that the element never had, though a rule would supply them."""


def _break_circles(needs: dict[Key, list[Key]]) -> set[Key]:
    """Attributes to keep, so that the rest can be computed: the targets of a search's back edges."""
    kept: set[Key] = set()
    on_path: dict[Key, bool] = {}
    for first in needs:
        path = [] if first in on_path else [(first, iter(needs[first]))]
        while path:
            key, rest = path[-1]
            on_path[key] = True
            other = None if key in kept else next(rest, None)
            if other is None:
                on_path[path.pop()[0]] = False
            elif on_path.get(other):
                kept.add(other)
            elif other in needs and other not in on_path:
                path.append((other, iter(needs[other])))
    return kept


def plan(document: Document, evaluator: Evaluator) -> dict[Element, Change]:
    """What `reduce` does to each element that has rules."""
    needs: dict[Key, list[Key]] = {}
    ruled = [element for element in document.elements if evaluator.rules_of(element)]
    for element in ruled:
        removable = element.removable()
        for name in evaluator.rules_of(element):
            evaluation, read, value = evaluator.start((element, name)), [], None
            try:
                while True:
                    read.append(other := evaluation.send(value))
                    value = other[0].attributes.get(other[1])
            except StopIteration as stop:
                if stop.value == element.attributes.get(name) and (stop.value is None or name in removable):
                    needs[element, name] = read
    computed = needs.keys() - _break_circles(needs)
    changes = {element: Change() for element in ruled}
    for element, change in changes.items():
        for name in evaluator.rules_of(element):
            if name in element.attributes and (element, name) in computed:
                change.removed.append(name)
            elif name not in element.attributes and (element, name) not in computed:
                change.absent.append(name)
    return changes


def reduce(document: Document, rules: Sequence[Rule]) -> bytes:
    changes, root, tags = plan(document, Evaluator(rules, document)), document.elements[0], {}
    for element in document.elements:
        change = changes.get(element) or Change()
        rename = {name: name + "_" for name in element.attributes if _OWN_VAR.fullmatch(name)}
        add = {VAR: " ".join(change.absent)} if change.absent else {}
        if element is root:
            if _OWN_NAMESPACE.fullmatch(root.attributes.get(_XMLNS, "")):
                change.removed.append(_XMLNS)
                add[_XMLNS] = root.attributes[_XMLNS] + "_"
            elif _XMLNS not in root.attributes and any(other.absent for other in changes.values()):
                add[_XMLNS] = _NAMESPACE
        if change.removed or add or rename:
            tags[element] = element.edited(change.removed, add, rename)
    return document.dump(tags)


class _Completer:
    def __init__(self, document: Document, rules: Sequence[Rule]) -> None:
        self._evaluator = Evaluator(rules, document)
        self._values: dict[Key, Value] = {}
        self._stored: dict[Element, dict[str, str]] = {}
        self.renamed: dict[Element, dict[str, str]] = {}
        for element in document.elements:
            stored = self._stored[element] = dict(element.attributes)
            self._values.update({(element, name): None for name in stored.pop(VAR, "").split(" ") if name})
            if rename := {name: name[:-1] for name in stored if _OWN_VAR.fullmatch(name)}:
                self._stored[element] = {rename.get(name, name): value for name, value in stored.items()}
                self.renamed[element] = rename
        self.namespace = self._stored[document.elements[0]].get(_XMLNS, "")
        if self.namespace == _NAMESPACE:
            del self._stored[document.elements[0]][_XMLNS]
        elif _OWN_NAMESPACE.fullmatch(self.namespace):
            self._stored[document.elements[0]][_XMLNS] = self.namespace[:-1]

    def missing(self, element: Element) -> dict[str, str]:
        names = [name for name in self._evaluator.rules_of(element) if name not in self._stored[element]]
        return {name: value for name in names if (value := self._compute((element, name))) is not None}

    def _compute(self, key: Key) -> Value:
        if key in self._values:
            return self._values[key]
        path, value = [(key, self._evaluator.start(key))], None
        waiting = {key}
        while path:
            try:
                element, name = other = path[-1][1].send(value)
            except StopIteration as stop:
                value = self._values[path.pop()[0]] = stop.value
                continue
            value = self._stored[element].get(name, self._values.get(other))
            if value is None and other not in self._values and name in self._evaluator.rules_of(element):
                if other in waiting:
                    cause = f"attribute {name} of <{element.name}> depends on itself"
                    raise XmlError(
                        element.line, f"{cause}; give it a value, or use the rules that reduced it"
                    )
                waiting.add(other)
                path.append((other, self._evaluator.start(other)))
        return value


def complete(document: Document, rules: Sequence[Rule]) -> bytes:
    completer, tags = _Completer(document, rules), {}
    for element in document.elements:
        add, remove = completer.missing(element), {VAR} & element.attributes.keys()
        if not element.parent and _OWN_NAMESPACE.fullmatch(completer.namespace):
            remove.add(_XMLNS)
            if completer.namespace != _NAMESPACE:
                add[_XMLNS] = completer.namespace[:-1]
        if add or remove or element in completer.renamed:
            tags[element] = element.edited(remove, add, completer.renamed.get(element, {}))
    return document.dump(tags)
