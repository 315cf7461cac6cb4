"""The subset of XPath that queries are written in."""

import re
from typing import NamedTuple

_NAME = r"""(?:\*|[^\s/\[\]@=()'"*|,!<>$.0-9-][^\s/\[\]@=()'"*|,!<>$]*)"""
_STEP = re.compile(rf"(//?)(?:(text\(\))|@({_NAME})|({_NAME}))")
_TEST = re.compile(rf"""\[\s*(?:([1-9][0-9]{{0,17}})|@({_NAME})\s*(?:=\s*("[^"]*"|'[^']*'))?)\s*\]""")


class PathError(ValueError):
    """A query is not in the supported subset."""


class Test(NamedTuple):
    """`[position]`, `[@attribute]` or `[@attribute='value']`."""

    position: int
    attribute: str
    value: str | None


class Step(NamedTuple):
    anywhere: bool
    """After `//`."""
    name: str
    tests: tuple[Test, ...] = ()


class Path(NamedTuple):
    steps: list[Step]
    attribute: str | None
    text: bool
    below: bool
    """The attribute or text may also belong to any descendant of the last step."""


def parse_path(path: str) -> Path:
    source, at = path.strip(), 0
    if len(source) > 1 and not source.endswith("//"):
        source = source.removesuffix("/")
    steps: list[Step] = []
    while (match := _STEP.match(source, at)) and "::" not in match[0]:
        at, anywhere = match.end(), match[1] == "//"
        if not match[4]:
            if at == len(source):
                return Path(steps, match[3], bool(match[2]), anywhere)
            break
        tests = []
        while (test := _TEST.match(source, at)) and test[2] != "*":
            tests.append(Test(int(test[1] or 0), test[2] or "", test[3] and test[3][1:-1]))
            at = test.end()
        steps.append(Step(anywhere, match[4], tuple(tests)))
        if at == len(source):
            return Path(steps, None, False, False)
    raise PathError(
        f"cannot read the path at {source[at:]!r}; write it like /a/b, //b[@c='d']/@e or /a/*[2]/text()"
    )
