"""Tables that read well both in a terminal and in a notebook."""

import html
import textwrap
from collections.abc import Sequence
from math import isfinite, isnan


class Table(str):
    """Plain text that a notebook shows as an HTML table."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def table(title: str, rows: Sequence[Sequence[str]], notes: Sequence[str]) -> Table:
    """The first row is the header, and the first column holds the labels."""
    rows = [[" ".join(cell.split()) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]
    lines.insert(1, "-" * (sum(widths) + 2 * len(widths) - 2))
    wrapped = [textwrap.fill(note, 100, subsequent_indent="  ") for note in notes]
    result = Table("\n".join([title, "", *lines, *[""] * bool(notes), *wrapped]))
    body = "".join(_html_row(row, "td" if place else "th") for place, row in enumerate(rows))
    remarks = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
    # A notebook would otherwise read text between two dollar signs as mathematics.
    result._html = (
        f"<div class='tex2jax_ignore mathjax_ignore'><table><caption>{html.escape(title)}"
        f"</caption>{body}</table>{remarks}</div>"
    )
    return result


def number(value: float) -> str:
    return "-" if isnan(value) else f"{value:.3g}"


def duration(seconds: float) -> str:
    if not isfinite(seconds):
        return number(seconds)
    unit, size = ("us", 1e-6) if seconds < 9.995e-4 else ("ms", 1e-3) if seconds < 1 else ("s", 1)
    return f"{seconds / size:.3g} {unit}"


def _html_row(row: Sequence[str], tag: str) -> str:
    label = f"<th style='text-align:left'>{html.escape(row[0])}</th>"
    return f"<tr>{label}{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in row[1:])}</tr>"
