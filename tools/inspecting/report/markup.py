"""Pieces of HTML. Whatever comes from an image or from the user enters the page through `text` alone."""

import html
from collections.abc import Iterable, Sequence

from ...base.text import inert

_LONGEST = 240  # characters


def text(name: str | bytes) -> str:
    shown = inert(name)
    if len(shown) > _LONGEST:
        shown = f"{shown[: _LONGEST // 2]}…{shown[-_LONGEST // 2 :]}"
    return html.escape(shown)


def isolated(name: str | bytes) -> str:
    """In stored order, so that right-to-left letters move neither a path's parts nor the text around it."""
    return f'<bdo dir="ltr">{text(name)}</bdo>'


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def section(title: str, lead: str, body: str) -> str:
    return f'<section><h2>{title}</h2><p class="lead">{lead}</p>\n{body}</section>\n'


def note(words: str) -> str:
    return f'<p class="note">{words}</p>'


def swatch(colour: str, label: str) -> str:
    return f'<span class="key"><i class="{colour}"></i>{label}</span>'


def legend(keys: Iterable[tuple[str, str]]) -> str:
    return f'<p class="legend">{"".join(swatch(*key) for key in keys)}</p>'


def bar(parts: Iterable[tuple[str, float]], whole: float) -> str:
    """Each part is a colour's class and an amount."""
    spans = [
        f'<i class="{colour}" style="width:{part / whole:.2%}"></i>' for colour, part in parts if part > 0
    ]
    return f'<div class="bar">{"".join(spans)}</div>'


def table(columns: Sequence[tuple[str, str]], rows: Iterable[Sequence[str]]) -> str:
    """A column is a heading and a class. Cells repeat the heading, for screens too narrow for columns."""
    lines = ["".join(f'<th class="{kind}">{heading}</th>' for heading, kind in columns)]
    for row in rows:
        cells = zip(columns, row, strict=True)
        lines.append("".join(f'<td class="{kind}" data-of="{of}">{cell}</td>' for (of, kind), cell in cells))
    return "<table>" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>"
