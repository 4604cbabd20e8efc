"""A list of items on standard output: for people, spreadsheets or programs."""

import json
import re
import sys
from collections.abc import Iterable
from decimal import Decimal
from typing import TYPE_CHECKING

from app.cli.terminal import printable, say, unnamed
from sketch.items import Item, Top

if TYPE_CHECKING:
    from sketch.windows import Span

_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?|-")
# Counting leading quotes in makes the guard reversible: take one off whatever still matches.
_NEEDS_GUARD = re.compile(r"'*(\s*[=+\-@＝＋－＠]|[\t\n]|<unnamed )")
# Some locales' spreadsheets split cells at a semicolon or a tab.
_NEEDS_QUOTES = re.compile(r'[",;\t\n]|^\s|\s$|^$')


def show(top: Top[Item], output_format: str | None, span: "Span | None" = None) -> None:
    """`span` is the range of time that `top` covers, if it is from a window."""
    match output_format or ("table" if sys.stdout.isatty() else "csv"):
        case "json":
            print(json.dumps(top.as_json() | ({"range": span.as_json()} if span else {})))
        case "csv":
            write_csv([("key", "estimate", "lower", "upper"), *map(_csv_row, top)])
        case _:
            from app.cli.table import print_table  # Rich takes a tenth of a second to import.

            if span and span.panes:
                print(span)
            print_table(top)
    sys.stdout.flush()
    if top.warning:
        say(f"warning: {top.warning}")


def write_csv(rows: Iterable[Iterable[str]]) -> None:
    """The csv module cannot be told to quote semicolons, or an empty cell, and nothing else."""
    for row in rows:
        cells = ('"' + c.replace('"', '""') + '"' if _NEEDS_QUOTES.search(c) else c for c in row)
        print(",".join(cells))


def _csv_row(item: Item) -> list[str]:
    key = unnamed(item.fingerprint) if item.key is None else _inert(str(item.key))
    return [key, *(f"{Decimal(str(n)):f}" for n in (item.estimate, item.lower, item.upper))]


def _inert(key: str) -> str:
    """Neither a formula nor, since `| head` ends on a terminal too, an escape code."""
    key = printable(key, keep="\t\n")
    return f"'{key}" if _NEEDS_GUARD.match(key) and not _NUMBER.fullmatch(key) else key
