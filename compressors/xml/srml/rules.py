"""The rule language: reading a rule file against its DTD, and writing one."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import BinaryIO, NamedTuple

from ..scan import Parser, Source, XmlError, escape
from .document import is_declaration
from .values import FUNCTIONS, OPERATORS

ROOT, THIS, ANY, ALL = "srml:root", "srml:this", "srml:any", "srml:all"
MAX_NESTING = 128  # elements; an expression takes two


class _Form(NamedTuple):
    child: str
    arity: int | None
    """How many children; None for any number."""
    attributes: Mapping[str, str | None]
    """Each with its default, or None if it is required."""


_LOOP = _Form("expr", 3, {"element": ALL, "attrib": ALL})
_EXPRESSIONS = {
    "binary-op": _Form("expr", 2, {"op": None}),
    "attribute": _Form("", 0, {"element": THIS, "num": "0", "from": "current", "attrib": None}),
    "data": _Form("", 0, {}),
    "no-data": _Form("", 0, {}),
    "if-element": _Form("expr", 2, {"from": "begin"}),
    "if-expr": _Form("expr", 3, {}),
    "if-all": _LOOP,
    "if-any": _LOOP,
    "current-attribute": _Form("", 0, {}),
    "position": _Form("", 0, {"element": ALL, "from": "begin"}),
    "extern-function": _Form("param", None, {"name": None}),
}
_FORMS = _EXPRESSIONS | {
    "": _Form("semantic-rules", 1, {}),
    "semantic-rules": _Form("rules-for", None, {}),
    "rules-for": _Form("rule", None, {"root": None}),
    "rule": _Form("expr", 1, {"element": None, "attrib": None}),
    "expr": _Form("", 1, {}),
    "param": _Form("expr", 1, {}),
}
# The thesis spells these both ways.
_SPELLINGS = {"external-function": "extern-function", "semantics-rules": "semantic-rules"}
_NAME = re.compile(r"[A-Za-z_:\xc0-\U000effff][\w.:\xb7\xc0-\U000effff-]*", re.ASCII)


@dataclass(slots=True)
class Expr:
    """An element of a rule file, with defaults filled in. `expr` and `param` are unwrapped."""

    tag: str
    attributes: dict[str, str] = field(default_factory=dict)
    operands: "list[Expr]" = field(default_factory=list)
    text: str = ""
    line: int = field(default=0, compare=False)

    def dump(self) -> str:
        defaults = _FORMS[self.tag].attributes
        shown = "".join(f' {k}="{escape(v)}"' for k, v in self.attributes.items() if v != defaults[k])
        wrapper = "<param>{}</param>" if self.tag == "extern-function" else "{}"
        inner = escape(self.text) + "".join(wrapper.format(operand.dump()) for operand in self.operands)
        return f"<expr><{self.tag}{shown}" + (f">{inner}</{self.tag}></expr>" if inner else "/></expr>")


def data(value: str | None) -> Expr:
    return Expr("no-data") if value is None else Expr("data", text=value)


def reference(attrib: str, element: str = THIS, num: int = 0, origin: str = "current") -> Expr:
    return Expr("attribute", {"element": element, "num": str(num), "from": origin, "attrib": attrib})


@dataclass(eq=False)
class Rule:
    """Inside an element named `root`, the attribute `attrib` of `element` is `expr`."""

    root: str
    element: str
    attrib: str
    expr: Expr

    def dump(self) -> str:
        return f'  <rule element="{self.element}" attrib="{self.attrib}">{self.expr.dump()}</rule>\n'


def dump_group(root: str, rules: Iterable[Rule]) -> str:
    return f' <rules-for root="{root}">\n{"".join(rule.dump() for rule in rules)} </rules-for>\n'


def dump_rules(rules: Sequence[Rule]) -> bytes:
    groups = "".join(dump_group(*group) for group in groupby(rules, lambda rule: rule.root))
    return f"<semantic-rules>\n{groups}</semantic-rules>\n".encode()


def _check_value(tag: str, key: str, value: str) -> str | None:
    """What the value should have been, if it is wrong."""
    origins = ("begin", "current", "end") if tag == "attribute" else ("begin", "end")
    choices = {"op": OPERATORS, "name": tuple(FUNCTIONS), "from": origins}.get(key)
    if choices:
        return None if value in choices else f"one of {', '.join(choices)}"
    if key == "num":
        return None if re.fullmatch(r"[+-]?[0-9]{1,9}", value) else "a whole number"
    if not _NAME.fullmatch(value):
        return "an XML name"
    if key == "element" and value.startswith("srml:") and value not in (ROOT, THIS, ANY, ALL):
        return f"a name, or one of {ROOT}, {THIS}, {ANY}, {ALL}"
    if (tag, key) == ("rule", "attrib") and (is_declaration(value) or value.startswith("srml:")):
        return "an ordinary attribute"
    return None


class _Reader:
    def __init__(self) -> None:
        self.parser = Parser(self._start, self._end, self._text)
        self.open = [Expr("")]

    def _start(self, name: str, given: dict[str, str]) -> None:
        tag, outer = _SPELLINGS.get(name, name), self.open[-1].tag
        allowed = list(_EXPRESSIONS) if outer == "expr" else [_FORMS[outer].child]
        if tag not in allowed:
            hint = (
                "expected " + ", ".join(f"<{t}>" for t in allowed) if allowed[0] else "it holds no elements"
            )
            where = f"inside <{outer}>" if outer else "the root of a rule file"
            raise self.parser.error(f"<{name}> cannot be {where}; {hint}")
        if len(self.open) > MAX_NESTING:
            raise self.parser.error(f"rules nest deeper than the limit of {MAX_NESTING} elements")
        if tag == "current-attribute" and not any(
            e.tag in ("if-all", "if-any") and not e.operands for e in self.open
        ):
            raise self.parser.error("<current-attribute> belongs in the condition of <if-all> or <if-any>")
        self.open.append(Expr(tag, self._attributes(tag, given), line=self.parser.expat.CurrentLineNumber))

    def _attributes(self, tag: str, given: dict[str, str]) -> dict[str, str]:
        known, attributes = _FORMS[tag].attributes, {}
        for key in given:
            if key not in known and not is_declaration(key) and not key.startswith(("xml:", "xsi:")):
                raise self.parser.error(
                    f"<{tag}> has no attribute {key}; it takes {', '.join(known) or 'none'}"
                )
        for key, default in known.items():
            value = given.get(key, default)
            if value is None:
                raise self.parser.error(f"<{tag}> needs the attribute {key}")
            attributes[key] = value.strip()
            if wanted := _check_value(tag, key, attributes[key]):
                raise self.parser.error(f"{key} of <{tag}> cannot be {value!r}; it must be {wanted}")
        return attributes

    def _end(self, name: str) -> None:
        done = self.open.pop()
        count = _FORMS[done.tag].arity
        if done.tag == "extern-function":
            count = FUNCTIONS[done.attributes["name"]][0]
        if count not in (None, len(done.operands)):
            child = _FORMS[done.tag].child
            wanted = f"{count} <{child}>" if child else "1 expression"
            raise XmlError(done.line, f"<{name}> takes {wanted}, not {len(done.operands)}")
        self.open[-1].operands.append(done.operands[0] if done.tag in ("expr", "param") else done)

    def _text(self, text: str) -> None:
        if self.open[-1].tag == "data":
            self.open[-1].text += text
        elif text.strip():
            raise self.parser.error(f"text cannot be inside <{self.open[-1].tag}>; put it in <data>")


def read_rules(file: BinaryIO) -> list[Rule]:
    reader = _Reader()
    for _, text in Source(file):
        reader.parser.feed(text)
    reader.parser.feed(b"", True)
    return [
        Rule(
            group.attributes["root"], rule.attributes["element"], rule.attributes["attrib"], rule.operands[0]
        )
        for group in reader.open[0].operands[0].operands
        for rule in group.operands
    ]
