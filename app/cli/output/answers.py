"""Lists of items on standard output: for people, spreadsheets or programs."""

import json
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any

from app.cli.arguments.options import Answer, OutputFormat
from app.cli.terminal import counted, say
from sketch.items import GroupTops, Item, Sign, Top, group_warnings
from sketch.keytext import printable, unnamed_label

#: An answer: one top, or one for each of some groups.
Listed = Top[Any] | GroupTops[Any]

_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?|-")
# Counting leading quotes in makes the guard reversible: take one off whatever still matches.
_NEEDS_GUARD = re.compile(r"'*(\s*[=+\-@＝＋－＠]|[\t\n]|<unnamed )")
# Some locales' spreadsheets split cells at a semicolon or a tab.
_NEEDS_QUOTES = re.compile(r'[",;\t\n]|^\s|\s$|^$')


def show(listed: Listed, limit: int, answer: Answer) -> None:
    """`limit` keys were asked for."""
    remarks = notes(listed)
    match output_format(answer.output_format):
        case "json":
            if answer.share:
                remarks.append("warning: --share is for CSV; divide each estimate by the total.")
            ranges = {"range": listed.range, "previous": listed.previous}
            document = listed.as_json(Decimal) | {name: to for name, to in ranges.items() if to}
            try:
                print(json.dumps(document))  # Far quicker, but it refuses amounts with decimals.
            except TypeError:
                print(to_json(document))
        case "csv":
            _write_tops(listed, answer.share)
            cut_off = _cut_off(listed, limit) if isinstance(listed, Top) else _more_groups(listed)
            remarks += filter(None, [cut_off])
            if answer.share and any(
                top and top.shares() is None for top in tops_of(listed).values()
            ):
                remarks.append(
                    "Shares are left empty: they need a known total, and keys of one sign."
                )
        case _:
            print(*for_people(listed, limit, answer), sep="\n")
    sys.stdout.flush()
    for remark in remarks:
        say(remark)


def tops_of(listed: Listed) -> dict[str | None, Top[Any]]:
    """Each top of an answer by its group, which is None for a top over everything."""
    return {None: listed} if isinstance(listed, Top) else dict(listed.items())


def with_tops(listed: Listed, tops: Mapping[str | None, Top[Any]]) -> Listed:
    """The answer with some of `tops_of` it replaced."""
    if isinstance(listed, Top):
        return tops.get(None, listed)
    listed.update({group: top for group, top in tops.items() if group is not None})
    return listed


def output_format(chosen: OutputFormat | None) -> OutputFormat:
    return chosen or ("table" if sys.stdout.isatty() else "csv")


def notes(listed: Listed) -> list[str]:
    found = [listed.warning and f"warning: {listed.warning}", listed.notice]
    if isinstance(listed, Top):
        return list(filter(None, [*found, listed.advice]))
    warned = [f"warning: {text}" for text in group_warnings(listed, "the JSON has")]
    advice = dict.fromkeys(top.advice for top in listed.values())
    return list(filter(None, [*found, *warned, *advice]))


def for_people(listed: Listed, limit: int, answer: Answer) -> list[str]:
    """The lines of a table, or of one for each group, between the range of time and a summary."""
    from app.cli.output import table  # Rich takes a tenth of a second to import.

    lines = [
        printable(wording.format_map(covered))
        for covered, wording in [
            (listed.range, "{from} to {to}"),
            (listed.previous, "against {from} to {to}"),
        ]
        if covered and covered["from"]
    ]
    compared = listed.previous is not None
    if isinstance(listed, Top):
        summary = ["", *_summary(listed, limit, answer.sign)] if listed else []
        return [*lines, *table.table_lines(listed, answer.key, compared), *summary]
    for group, top in listed.items():
        facts = [*_total(top, compared), *filter(None, [_cut_off(top, limit, hint="")])]
        lines += "", "  ".join([table.heading(group), *facts])
        lines += table.table_lines(top, answer.key, compared, indent=2)
    whole = f"These are all {counted(len(listed), 'group')}." if listed else "No groups to list."
    lines += ["", _more_groups(listed) or whole] if answer.group is None else []
    return lines if lines[0] else lines[1:]


def write_csv(rows: Iterable[Iterable[str | None]]) -> None:
    """The csv module cannot be told to quote semicolons, or an empty text, and nothing else."""
    for row in rows:
        print(",".join("" if text is None else _quoted(text) for text in row))


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _write_tops(listed: Listed, share: bool) -> None:
    titles = ["group", "key"] if isinstance(listed, GroupTops) else ["key"]
    titles += "estimate", "lower", "upper"
    if listed.previous:
        titles += "before", "after"
    write_csv([[*titles, "share"] if share else titles])
    if isinstance(listed, Top) or type(listed) is GroupTops:
        return write_csv(_csv_rows(tops_of(listed), share))
    # Only a local sketch gives its small groups as columns, and it has loaded Arrow already.
    from app.cli.output.columns import csv_pieces

    for lines, large in csv_pieces(listed, lambda text: _quoted(inert(text))):
        sys.stdout.write(lines)
        write_csv(_csv_rows({} if large is None else {large: listed[large]}, share))
    return None


def _csv_rows(tops: Mapping[str | None, Top[Any]], share: bool) -> Iterator[Sequence[str | None]]:
    for group, top in tops.items():
        start, shares = [] if group is None else [inert(group)], top.shares() if share else None
        for place, item in enumerate(top):
            key = unnamed_label(item.fingerprint) if item.key is None else inert(str(item.key))
            row = [*start, key, *map(digits, item.as_counted().values())]
            yield [*row, f"{shares[place]:.6f}" if shares else None] if share else row


def digits(amount: int | Decimal) -> str:
    return str(amount) if isinstance(amount, int) else f"{amount:f}"


def to_json(value: object) -> str:
    """The json module cannot write a number with more digits than a float has, or end one in 0."""
    match value:
        case Decimal():
            return f"{value:f}"
        case dict():
            return (
                "{" + ", ".join(f'"{name}": {to_json(part)}' for name, part in value.items()) + "}"
            )
        case list():
            return f"[{', '.join(map(to_json, value))}]"
        case _:
            return json.dumps(value)


def _summary(top: Top[Item], limit: int, sign: Sign) -> list[str]:
    """The lines under a table."""
    keys = "keys" if sign == "any" else f"{sign} keys"
    which = " that changed" if top.previous else ""
    whole = f"These are all the {keys}{which}." if top.complete else "Lighter keys are not listed."
    return [*_total(top, top.previous is not None), _cut_off(top, limit) or whole]


def _total(top: Top[Item], compared: bool) -> list[str]:
    name = "Net change" if compared else "Total"
    return [] if top.total is None else [f"{name}: {top.exact.total:,f}"]


def _cut_off(top: Top[Item], limit: int, hint: str = "; see --limit") -> str | None:
    if top.omitted:
        return f"Listed {len(top):,} of {counted(len(top) + top.omitted, 'key')}{hint}."
    if top.omitted is None and len(top) == limit:
        return f"Cut off at {counted(limit, 'key')}{hint}."
    return None


def _more_groups(tops: GroupTops[Any]) -> str | None:
    if tops.next_offset is None:
        return None
    return f"Listed {tops.next_offset:,} of {counted(tops.count, 'group')}; see --groups."


def inert(key: str) -> str:
    """Neither a formula nor, since `| head` ends on a terminal too, an escape code."""
    key = printable(key, keep="\t\n")
    return f"'{key}" if _NEEDS_GUARD.match(key) and not _NUMBER.fullmatch(key) else key
