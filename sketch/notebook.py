"""Answers as the HTML that a notebook shows.

Styles are inline and colours translucent, because a notebook may drop a style sheet and may have a
dark theme.
"""

from collections.abc import Iterable, Sequence
from datetime import datetime
from decimal import Decimal
from html import escape
from typing import Any

from sketch.keytext import label, printable, unescape, unnamed_label
from sketch.tables import AMOUNTS, Columns

_MOST_ROWS = 60
# Jupyter would typeset the text between two dollar signs, unless it is within these classes.
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"
_WARNING = "padding:.3em .6em;border-left:4px solid #d97706;background:rgba(217,119,6,.15)"
_LEFT = "text-align:left;white-space:pre-wrap;overflow-wrap:anywhere"
_RIGHT = "text-align:right;font-variant-numeric:tabular-nums"


def html(columns: Columns, warnings: Iterable[str | None], facts: Iterable[str | None]) -> str:
    """The warnings, then a table of the first rows, and then the facts."""
    count = len(next(iter(columns.values())))
    cut = f"The first {_MOST_ROWS} of {count:,} rows are shown; to_arrow() has them all."
    footer = " ".join(filter(None, [cut if count > _MOST_ROWS else None, *facts]))
    first = {name: values[:_MOST_ROWS] for name, values in columns.items()}
    blocks = [_paragraph(warning, _WARNING) for warning in warnings if warning]
    blocks.append(_table(first) if count else _paragraph("Nothing to list."))
    if footer:
        blocks.append(_paragraph(footer, "opacity:.75"))
    return f'<div class="{_NO_MATHEMATICS}">{"".join(blocks)}</div>'


def _paragraph(text: str, style: str = "") -> str:
    return f'<p style="margin:.4em 0;{style}">{escape(printable(text))}</p>'


def _table(columns: Columns) -> str:
    fingerprints = columns.pop("fingerprint", None)
    titles, cells = [], []
    for name, values in columns.items():
        if name in AMOUNTS:
            titles.append(f'<th style="{_RIGHT}">{name}</th>')
            cells.append([f'<td style="{_RIGHT}">{_number(value)}</td>' for value in values])
            continue
        span = _count_parts(values) if name in ("key", "group") else 1
        titles.append(f'<th style="{_LEFT}" colspan="{span}">{name}</th>')
        labels = zip(values, fingerprints or [None] * len(values), strict=True)
        cells.append([_text_cells(value, fingerprint, span) for value, fingerprint in labels])
    rows = "".join(f"<tr>{''.join(row)}</tr>" for row in zip(*cells, strict=True))
    return f"<table><thead><tr>{''.join(titles)}</tr></thead><tbody>{rows}</tbody></table>"


def _count_parts(keys: Sequence[Any]) -> int:
    """Keys that all have the same number of tabs were made of several columns."""
    counts = {str(key).count("\t") + 1 for key in keys if key is not None}
    return counts.pop() if len(counts) == 1 else 1


def _text_cells(value: object, fingerprint: int | None, span: int) -> str:
    if value is None:
        shown = escape(unnamed_label(fingerprint))
        return f'<td style="{_LEFT};opacity:.75" colspan="{span}"><i>{shown}</i></td>'
    text = value.isoformat(" ") if isinstance(value, datetime) else str(value)
    parts = map(unescape, text.split("\t")) if span > 1 else [text]
    return "".join(f'<td style="{_LEFT}">{escape(label(part))}</td>' for part in parts)


def _number(amount: float | Decimal | None) -> str:
    if amount is None:
        return "unknown"
    return f"{amount:,f}" if isinstance(amount, Decimal) else f"{amount:,}"
