"""Which rows meet the conditions, with a warning for a condition that cannot tell rows apart."""

import re
from functools import partial

import numpy as np
import pyarrow as pa

from app.readers.arrays import first, is_text, matches, non_null
from app.readers.errors import NeverEqual, ReadError, ReadWarning, listing, quote
from app.readers.records import Elements, Flaw, Flaws, Kind, Records
from app.readers.selection.cells import Cells, fields_near
from app.readers.selection.conditions import Condition
from app.readers.selection.dates import utc_offset
from sketch.arrays import Mask

_SEVERAL_VALUES = re.compile(r"[,;|&*]|\s(?:and|or)\s|/\d+$", re.IGNORECASE)
_ADDRESS_AND_PORT = r"(?:\d{1,3}(?:\.\d{1,3}){3}|\[[\da-fA-F:.]+\]):\d{1,5}"
_SAMPLED_ROWS = 100


class Warnings(dict[object, ReadWarning | None]):
    """The warnings of one input, by their subjects. `None` is one that later rows disproved."""

    def standing(self) -> tuple[ReadWarning, ...]:
        return tuple(filter(None, self.values()))

    def check_presence(self, cells: Cells, records: Records, option: str) -> None:
        """A misspelt field would otherwise count as empty in every row, without a word."""
        subject = "absent", cells.name
        if not cells.are(Kind.ABSENT).all():
            self[subject] = None
        elif subject not in self:
            names = listing(fields_near(cells.name, records.whole(0)))
            cause = f"no record has the field {quote(cells.name)}; the fields are {names}"
            self[subject] = ReadWarning(cause, f"correct {{{option}}}")

    def check_ports(self, field: Cells) -> None:
        """An address with a port is mere text to a sketch with fields, so no subnet holds it."""
        sample = field.values[:_SAMPLED_ROWS]
        if is_text(sample) and (row := first(matches(sample, _ADDRESS_AND_PORT))) is not None:
            self["port", field.name] = ReadWarning(
                f"the field {quote(field.name)} has addresses with ports, such as "
                f"{quote(sample[row].as_py())}, which count as text and under no subnet",
                "to drop the ports, set {prefix} to 32 and {prefix6} to 128",
            )


def meeting(
    condition: Condition, cells: Cells, records: Records, zone: str | None, warnings: Warnings
) -> Mask:
    """The rows that meet `condition`, and those with a flaw in `cells`, so that it is reported.

    A list meets a condition if any element does, and its negation if none does.
    """
    kind, subject = cells.values.type, (cells.name, condition)
    if zone is None and condition.lacks_offset and (offset := utc_offset(cells.values)):
        cause = f"{quote(condition.value)} was taken as UTC, but {cells.role} is at {offset}"
        warnings.setdefault(
            ("zone", subject), ReadWarning(cause, "give {where} a time with an offset")
        )
    is_typed_time = pa.types.is_timestamp(kind) or pa.types.is_date(kind)
    if is_typed_time and condition.compares and not condition.asks_for_missing:
        passing, unfit = condition.on_times(cells.values, zone)
    else:
        if condition.has_addresses:
            cells.format_addresses()
        cells.to_text()
        passing, unfit = condition.test(cells.values, zone)
    if records.heading.schemaless:
        warnings.check_presence(cells, records, "where")
        nested = cells.are(Kind.LIST, Kind.OBJECT)
        passing = np.where(nested, condition.is_negative, passing)
        if not condition.asks_for_missing:
            cause = f"field {quote(cells.name)} holds an object or a list of lists"
            cells.flaws.flag(nested, ReadError(cause, "name a field inside it in {where}"))
    if lists := cells.lists:
        is_negation = condition.is_negative or condition.operator == "!~"
        passing = lists.rows_with(passing != is_negation) != is_negation
        flaws, cells.flaws = cells.flaws, Flaws()
        for flaw in flaws:
            cells.flaws.flag(lists.rows_with(flaw.rows), partial(_in_list, flaw, lists), flaw.fatal)
    if (row := first(lists.rows_with(unfit) if lists else unfit)) is not None:
        at = lists.first_in(row, unfit) if lists else row
        warning = records.locate(_not_comparable(condition, cells, at), row)
        warnings.setdefault(("unfit", subject), warning)
    # A column that the input does not hold, such as a folder's, may well be the same in all of it.
    is_own = cells.name in records.heading.names
    if is_own and condition.is_negative and not condition.asks_for_missing:
        if not passing.all() or ("unfit", subject) in warnings:
            warnings[subject] = None
        elif (row := first(non_null(cells.values))) is not None:
            warnings.setdefault(subject, _never_equal(condition, cells, row))
    return passing | cells.flaws.rows(records.count) if cells.flaws else passing


def _in_list(flaw: Flaw, lists: Elements, row: int) -> ReadError:
    return flaw.explain(lists.first_in(row, flaw.rows))


def _not_comparable(condition: Condition, cells: Cells, row: int) -> ReadWarning:
    return ReadWarning(
        f"rows were {'kept' if condition.is_negative else 'left out'} whose {cells.role} "
        f"is not {condition.expects}, such as {quote(str(cells.values[row]))}",
        "to compare as text, put the value of {where} in quotes",
    )


def _never_equal(condition: Condition, cells: Cells, row: int) -> ReadWarning:
    """A value that reads like several is suspect even in a few rows."""
    subject = f"no row was left out for having {quote(condition.value)} in {cells.role}"
    cause = f"{subject}, which holds values such as {quote(str(cells.values[row]))}"
    fix = "if some should be, give {where} one condition at a time, and a list as `not in a,b`"
    if condition.compares and _SEVERAL_VALUES.search(condition.value):
        return ReadWarning(cause, fix)
    warning = NeverEqual(cause, fix)
    warning.subject = subject
    return warning
