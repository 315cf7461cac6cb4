"""Operators and external functions. A value is a string, or None for no-data."""

import decimal
import operator
import re
from collections.abc import Callable
from decimal import Decimal

Value = str | None

MAX_VALUE = 1 << 16
_NUMBER = re.compile(r"[+-]?(?:[0-9]{1,40}(?:\.[0-9]{0,40})?|\.[0-9]{1,40})")
# Decimal arithmetic gives the same digits on every machine, which `complete` depends on.
_CONTEXT = decimal.Context(prec=40, Emin=-99, Emax=99)
_ARITHMETIC = {
    "add": _CONTEXT.add,
    "sub": _CONTEXT.subtract,
    "mul": _CONTEXT.multiply,
    "div": _CONTEXT.divide,
    "exp": _CONTEXT.power,
}
_ORDER = {"less": operator.lt, "greater": operator.gt}
_LOGIC: dict[str, Callable[[bool, bool], bool]] = {
    "or": operator.or_,
    "xor": operator.xor,
    "and": operator.and_,
    "nor": lambda left, right: not (left or right),
}
_SEARCH: dict[str, Callable[[str, str], bool]] = {
    "contains": operator.contains,
    "begins-with": str.startswith,
    "ends-with": str.endswith,
}
OPERATORS = (*_ARITHMETIC, "equal", "not-equal", *_ORDER, *_LOGIC, *_SEARCH, "concat")


def _number(value: str) -> Decimal | None:
    return Decimal(value) if _NUMBER.fullmatch(value) else None


def is_true(value: Value) -> bool:
    return bool(value) and value != "0" and (value == "1" or _number(value or "") != 0)


def truth(condition: bool) -> str:
    return "1" if condition else "0"


def _bounded(value: str) -> Value:
    return value if len(value) <= MAX_VALUE else None


def operate(name: str, left: Value, right: Value) -> Value:
    if name in ("equal", "not-equal"):
        return truth((left == right) == (name == "equal"))
    if name in _LOGIC:
        return truth(_LOGIC[name](is_true(left), is_true(right)))
    if left is None or right is None:
        return None
    if name == "concat":
        return _bounded(left + right)
    if name in _SEARCH:
        return truth(_SEARCH[name](left, right))
    first, second = _number(left), _number(right)
    if first is None or second is None:
        return truth(_ORDER[name](left, right)) if name in _ORDER else None
    if name in _ORDER:
        return truth(_ORDER[name](first, second))
    try:
        result = _ARITHMETIC[name](first, second)
    except decimal.DecimalException:
        return None
    return format(_CONTEXT.normalize(_CONTEXT.plus(result)), "f") if result.is_finite() else None


def integer(value: str, base: int = 10) -> int:
    """Raises ValueError for all but plain digits, of which `int` takes many more kinds."""
    if not re.fullmatch(r"[+-]?[0-9a-fA-FxX]{1,40}", value):
        raise ValueError(value)
    return int(value, base)


def _substring(text: str, start: str, length: str) -> str:
    return text[integer(start) :][: max(0, integer(length))]


def _replace(text: str, old: str, new: str) -> Value:
    return (
        text.replace(old, new) if len(text) + text.count(old) * (len(new) - len(old)) <= MAX_VALUE else None
    )


def _pad(text: str, width: str, fill: str) -> Value:
    return text.rjust(integer(width), fill) if len(fill) == 1 and 0 <= integer(width) <= MAX_VALUE else None


# Case is changed for ASCII only: Unicode's tables differ between versions of Python.
FUNCTIONS: dict[str, tuple[int, Callable[..., Value]]] = {
    "length": (1, lambda text: str(len(text))),
    "upper": (1, lambda text: text.encode().upper().decode()),
    "lower": (1, lambda text: text.encode().lower().decode()),
    "trim": (1, lambda text: text.strip(" \t\r\n")),
    "substring": (3, _substring),
    "substring-before": (2, lambda text, mark: text[: text.index(mark)]),
    "substring-after": (2, lambda text, mark: text[text.index(mark) + len(mark) :]),
    "replace": (3, _replace),
    "pad": (3, _pad),
    "mod": (2, lambda left, right: str(integer(left) % integer(right))),
    "to-hex": (1, lambda text: format(integer(text), "x")),
    "from-hex": (1, lambda text: str(integer(text, 16))),
}


def call(name: str, arguments: list[Value]) -> Value:
    try:
        return None if None in arguments else FUNCTIONS[name][1](*arguments)
    except (ValueError, ZeroDivisionError):
        return None
