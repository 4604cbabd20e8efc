"""Debezium's change events: the row before is taken back, and the row after is added."""

import base64
import re
from collections.abc import Callable
from contextlib import suppress
from datetime import date, timedelta
from decimal import Decimal
from itertools import islice
from typing import Any

import numpy as np

from app.readers.arrays import is_bytes, is_text, marking, matches
from app.readers.errors import ReadError
from app.readers.formats.json.cursor import Run
from app.readers.formats.json.objects import Object, as_records, parse, values_at
from app.readers.formats.json.scanners import LINE
from app.readers.formats.json.values import ABSENT
from app.readers.records import Records
from app.readers.wanted import Request

_SIDES = {"c": ("after",), "r": ("after",), "u": ("before", "after"), "d": ("before",), "m": ()}
_FULL = "have the database log old rows whole; in PostgreSQL, ALTER TABLE … REPLICA IDENTITY FULL"
_UNCHANGED = "__debezium_unavailable_value"  # For a large value that an update did not touch.
_BASE64 = r"(?:[A-Za-z0-9+/]{4})*[A-Za-z0-9+/]{2}[A-Za-z0-9+/=]{2}"
_ZERO = re.compile(r"0(?:\.0+|E-\d+)?|1970-01-01(?:T00:00:00(?:\.0+)?Z?)?")
_NUMBER = r"\+?\d+(?:[eE]\+?\d+)?"


class _LostError(ReadError):
    """A change that cannot be followed, so that every total after it would be wrong."""


def change_records(run: Run, request: Request) -> Records:
    """A record for each side of each event. A bad event leaves one empty record for its flaw."""
    events, flaws = parse(run, request, nulls=True)
    broken = {row for flaw in flaws for row in np.flatnonzero(flaw.rows).tolist()}
    rows: list[Object] = []
    signs: list[int] = []
    origins: list[int] = []
    errors: dict[int, ReadError] = {}
    for index, event in enumerate(events):
        try:
            sides = [(1, {})] if index in broken else _sides(event)
        except ReadError as error:
            sides, errors[len(rows)] = [(1, {})], error
        for sign, row in sides:
            rows.append(row)
            signs.append(sign)
            origins.append(index)
    records = as_records(rows, request.wanted)
    records.lines, records.signs = run.line + run.found[origins, LINE], np.array(signs, np.int64)
    records.flaws = flaws.at(np.array(origins, np.int64))
    for fatal in True, False:
        found = [row for row, error in errors.items() if isinstance(error, _LostError) == fatal]
        records.flaws.flag(marking(found, len(rows)), errors.__getitem__, fatal)
    bare = [
        at
        for at, row in enumerate(rows)
        if signs[at] < 0
        and _is_bare(row, records, deleted=origins[at + 1 : at + 2] != [origins[at]])
    ]
    records.flaws.flag(marking(bare, len(rows)), lambda _: _only_identity())
    for name, cells in zip(records.heading.names, records.columns.values(), strict=True):
        if name in request.wanted.clues.amounts and (is_text(cells) or is_bytes(cells)):
            # Skipping these would leave the few that happen to be all digits, misread.
            encoded = matches(cells, _BASE64) & ~matches(cells, _NUMBER)
            records.flaws.flag(encoded, lambda _: _no_scale(), fatal=True)
    return records


def _sides(event: Object) -> list[tuple[int, Object]]:
    schema = None
    if "payload" in event and "op" not in event:
        schema, event = event.get("schema"), event["payload"]
    if not event:  # A tombstone.
        return []
    operation = event.get("op") if isinstance(event, dict) else None
    if operation == "t":
        raise _LostError(
            "the table was truncated, and the event does not say which rows went",
            "start a new sketch from the events after this one",
        )
    if not isinstance(operation, str) or operation not in _SIDES:
        raise ReadError(
            'this is not a change event with an "op" of c, r, u or d',
            "read events that no transform has flattened, or pass over it with {skip_bad}",
        )
    rows = {side: event.get(side) for side in _SIDES[operation]}
    if rows.get("before", {}) is None:
        raise _LostError(f"the {'update' if operation == 'u' else 'delete'} has no old row", _FULL)
    found = {}
    for side, row in rows.items():
        if not isinstance(row, dict):
            raise _LostError(f'"{side}" is not a row', "read the events of a relational table")
        found[side] = _decoded(row, schema, side)
    if operation == "u" and _UNCHANGED in found["after"].values():
        before, after = found.values()
        after |= {name: before.get(name) for name, value in after.items() if value == _UNCHANGED}
    return [(-1 if side == "before" else 1, row) for side, row in found.items()]


def _is_bare(row: Object, records: Records, *, deleted: bool) -> bool:
    """Whether an old row seems to be its primary key alone, and lacks a column that is read.

    In a column that cannot be null, Debezium then writes an empty text, 0 or the start of 1970.
    """
    filled = (value for value in row.values() if not _is_blank(value))
    if len(list(islice(filled, 2))) > 1:
        return False
    values = [values_at([row], name)[0] for name in records.heading.names]
    if None in values or ABSENT in values:
        return True
    # Rows often start blank and are then updated, so an update is given the benefit of the doubt.
    return (
        len(row) > 2 and "" in (row.values() if deleted else values) and any(map(_is_blank, values))
    )


def _is_blank(value: object) -> bool:
    return not value or (isinstance(value, str) and bool(_ZERO.fullmatch(value)))


def _no_scale() -> ReadError:
    return ReadError(
        "the delta seems to be a decimal in base64, whose scale only the event's schema gives",
        "enable the converter's schemas, or set the connector's decimal.handling.mode to string",
    )


def _only_identity() -> ReadError:
    return ReadError(
        "the old row seems to hold only its primary key",
        f"{_FULL}; or, if its other columns are truly blank, pass over it with {{skip_bad}}",
    )


def _decoded(row: Object, schema: Any, side: str) -> Object:
    """`row`, with the values that Kafka Connect encodes spelt out as its `schema` describes."""
    try:
        for described in schema["fields"] if schema else ():
            for column in described["fields"] if described["field"] == side else ():
                decode, name = _DECODERS.get(column.get("name")), column["field"]
                if decode and row.get(name) is not None:
                    row[name] = decode(row[name], column)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError):
        raise ReadError("the row does not fit the event's schema", "correct the event") from None
    for name, value in row.items():
        if type(value) is dict and value.keys() == {"scale", "value"}:
            with suppress(ArithmeticError, TypeError, ValueError):
                row[name] = _unscaled(value["value"], int(value["scale"]))
    return row


def _decimal(value: Any, column: Object) -> Any:
    """A converter may be set to write a plain number, which has been parsed as its text."""
    if isinstance(value, int) or "." in value:
        return value
    return _unscaled(value, int(column["parameters"]["scale"]))


def _unscaled(encoded: str, scale: int) -> str:
    units = int.from_bytes(base64.b64decode(encoded, validate=True), signed=True)
    return str(Decimal(f"{units}e{-scale}"))


def _day(days: int, _: Object) -> str:
    return (date(1970, 1, 1) + timedelta(days)).isoformat()


def _instant(unit: str) -> Callable[[int, Object], str]:
    return lambda count, _: f"{np.datetime64(count, unit)}"  # type: ignore[call-overload]


_DECODERS: dict[str, Callable[[Any, Object], Any]] = {
    "org.apache.kafka.connect.data.Decimal": _decimal,
    "org.apache.kafka.connect.data.Date": _day,
    "org.apache.kafka.connect.data.Timestamp": _instant("ms"),
    "io.debezium.time.Date": _day,
    "io.debezium.time.Timestamp": _instant("ms"),
    "io.debezium.time.MicroTimestamp": _instant("us"),
    "io.debezium.time.NanoTimestamp": _instant("ns"),
}
