"""The causes of a change, as a table, CSV or JSON."""

import sys
from collections.abc import Iterator
from datetime import datetime
from decimal import Decimal

from app.cli.arguments.options import OutputFormat
from app.cli.output.answers import digits, inert, output_format, to_json, write_csv
from app.cli.terminal import say
from sketch.explanation import Explanation, described
from sketch.keytext import printable

_GAP = "   "
_UNITS = {"day": 86_400, "hour": 3600, "minute": 60, "second": 1}
_AMOUNTS = "estimate", "lower", "upper", "before", "after"


def show(found: Explanation, unit: str, chosen: OutputFormat | None) -> None:
    """`unit` follows the total, as in "requests"."""
    remarks = [found.warning and f"warning: {found.warning}", found.notice]
    match output_format(chosen):
        case "json":
            print(to_json(found.as_json(Decimal)))
        case "csv":
            rows = (
                [inert(described(cause)), *(digits(cause.as_counted()[name]) for name in _AMOUNTS)]
                for cause in found.causes
            )
            write_csv([["cause", *_AMOUNTS], *rows])
            remarks += f"{_totals(found, unit)}.", found.summary
        case _:
            for line in filter(None, [_totals(found, unit), *_table(found), found.summary]):
                encoding = sys.stdout.encoding.lower()
                line = printable(line if encoding == "utf-8" else line.replace(" → ", " > "))
                print(line.encode(encoding, "backslashreplace").decode(encoding))
    sys.stdout.flush()
    for remark in filter(None, remarks):
        say(remark)


def _totals(found: Explanation, unit: str) -> str:
    amounts = found.exact
    return f"{amounts.after:,f} {unit}, against {amounts.before:,f} {_earlier(found)}"


def _earlier(found: Explanation) -> str:
    if not (found.range and found.previous and found.previous["from"]):
        return "in the baseline"
    start, end = (datetime.fromisoformat(str(time)) for time in found.previous.values())
    seconds = (end - start).total_seconds()
    unit = next((unit for unit, length in _UNITS.items() if seconds % length == 0), None)
    if found.previous["to"] != found.range["from"] or unit is None:
        return "from {from} to {to}".format_map(found.previous)
    count = int(seconds // _UNITS[unit])
    return f"in the {unit} before" if count == 1 else f"in the {count:,} {unit}s before"


def _table(found: Explanation) -> Iterator[str]:
    """Causes come last and are never cut, so a narrow terminal folds them by itself."""
    if not found.causes:
        return
    amounts, net = [cause.exact for cause in found.causes], found.after - found.before
    columns = [
        ["change", *(f"{amount.estimate:+,f}" for amount in amounts)],
        ["before → after", *(f"{amount.before:,f} → {amount.after:,f}" for amount in amounts)],
    ]
    if any(shares := [_share(cause.estimate, net) for cause in found.causes]):
        columns.insert(1, ["of the rise" if net > 0 else "of the fall", *shares])
    widths = [max(map(len, column)) for column in columns]
    for *figures, cause in zip(*columns, ["cause", *map(described, found.causes)], strict=True):
        yield _GAP.join([*map(str.ljust, figures, widths), cause])


def _share(change: float, net: float) -> str:
    """Nothing if the change goes against the whole, or if others have mostly cancelled it."""
    return f"{change / net:.0%}" if net and 0 < change / net < 2 else ""
