"""A list of items on standard output: for people, spreadsheets or programs."""

import json
import re
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from typing import TYPE_CHECKING

from app.cli.terminal import counted, printable, say, unnamed
from sketch.items import Item, Sign, Top

if TYPE_CHECKING:
    from sketch.windows import Span

_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?|-")
# Counting leading quotes in makes the guard reversible: take one off whatever still matches.
_NEEDS_GUARD = re.compile(r"'*(\s*[=+\-@＝＋－＠]|[\t\n]|<unnamed )")
# Some locales' spreadsheets split cells at a semicolon or a tab.
_NEEDS_QUOTES = re.compile(r'[",;\t\n]|^\s|\s$|^$')


def show(top: Top[Item], limit: int, args: Namespace, span: "Span | None" = None) -> None:
    """`limit` keys were asked for. `span` is the range of time covered, if there is a window."""
    notes = [top.warning and f"warning: {top.warning}", top.notice, top.advice]
    match args.output_format or ("table" if sys.stdout.isatty() else "csv"):
        case "json":
            print(_json(top.as_json(Decimal) | ({"range": span.as_json()} if span else {})))
        case "csv":
            write_csv(_csv_rows(top, args.share))
            notes.append(_cut_off(top, limit))
            if args.share and top and top.shares() is None:
                notes.append(
                    "Shares are left empty: they need a known total, and keys of one sign."
                )
        case _:
            from app.cli.table import print_table  # Rich takes a tenth of a second to import.

            if span and span.panes:
                print(span)
            print_table(top, args.key)
            if top:
                print(f"\n{_summary(top, limit, args.sign)}")
    sys.stdout.flush()
    for note in filter(None, notes):
        say(note)


def write_csv(rows: Iterable[Iterable[str | None]]) -> None:
    """The csv module cannot be told to quote semicolons, or an empty text, and nothing else."""

    def cell(text: str) -> str:
        return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text

    for row in rows:
        print(",".join("" if text is None else cell(text) for text in row))


def _csv_rows(top: Top[Item], share: bool) -> Iterator[Sequence[str | None]]:
    yield ["key", "estimate", "lower", "upper", *(["share"] if share else [])]
    shares = top.shares() if share else None
    for place, item in enumerate(top):
        key = unnamed(item.fingerprint) if item.key is None else _inert(str(item.key))
        row = [key, *(f"{amount:f}" for amount in vars(item.exact).values())]
        yield [*row, f"{shares[place]:.6f}" if shares else None] if share else row


def _json(value: object) -> str:
    """The json module cannot write a number with more digits than a float has, or end one in 0."""
    match value:
        case Decimal():
            return f"{value:f}"
        case dict():
            return "{" + ", ".join(f'"{name}": {_json(part)}' for name, part in value.items()) + "}"
        case list():
            return f"[{', '.join(map(_json, value))}]"
        case _:
            return json.dumps(value)


def _summary(top: Top[Item], limit: int, sign: Sign) -> str:
    """The lines under a table."""
    total = [] if top.total is None else [f"Total: {top.exact.total:,f}"]
    keys = "keys" if sign == "any" else f"{sign} keys"
    whole = f"These are all the {keys}." if top.complete else "Lighter keys are not listed."
    return "\n".join([*total, _cut_off(top, limit) or whole])


def _cut_off(top: Top[Item], limit: int) -> str | None:
    if top.omitted:
        return f"Listed {len(top):,} of {counted(len(top) + top.omitted, 'key')}; see --limit."
    if top.omitted is None and len(top) == limit:
        return f"Cut off at {counted(limit, 'key')}; see --limit."
    return None


def _inert(key: str) -> str:
    """Neither a formula nor, since `| head` ends on a terminal too, an escape code."""
    key = printable(key, keep="\t\n")
    return f"'{key}" if _NEEDS_GUARD.match(key) and not _NUMBER.fullmatch(key) else key
