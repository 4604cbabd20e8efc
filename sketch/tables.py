"""Answers as Arrow tables and data frames.

An answer gives its columns as plain lists. Their types follow from the sketch and the question, so
the tables of several answers can be put together, even if some are empty. Arrow, pandas and Polars
are imported when a table is asked for.
"""

from __future__ import annotations

from collections.abc import Sequence
from decimal import Decimal
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from sketch.errors import QueryError
from sketch.keytext import unescape

if TYPE_CHECKING:
    import pyarrow as pa

    from sketch.settings import Settings

#: Lists of equal length by name. An amount is an `int`, or a `Decimal` with all its places.
Columns = dict[str, list[Any]]
#: What a row stands for: a key, a key's change, a step of a history, or the total of a group.
RowKind = Literal["keys", "changes", "steps", "totals"]

AMOUNTS = "estimate", "lower", "upper", "before", "after", "total"
_MOST_DIGITS = 38


class Layout(NamedTuple):
    """What is known of an answer's columns beforehand, since it may have no rows to show it."""

    rows: RowKind = "keys"
    integer_keys: bool = False
    decimals: int = 0
    zone: str | None = None

    @classmethod
    def of(cls, settings: Settings, rows: RowKind = "keys", zone: str | None = None) -> Layout:
        return cls(rows, settings.key_type == "integer", settings.decimals, zone)


def to_arrow(columns: Columns, layout: Layout, key_columns: Sequence[str] | None) -> pa.Table:
    import pyarrow as pa

    amounts = [name for name in columns if name in AMOUNTS]
    amount = _amount_type([n for name in amounts for n in columns[name]], layout.decimals)
    time = pa.timestamp("ms", layout.zone or "UTC")
    types = dict.fromkeys(amounts, amount) | {"fingerprint": pa.uint64()}
    if layout.rows == "steps":
        types |= {"start": time, "end": time}
    if layout.integer_keys:
        types["key"] = pa.uint64()
    if key_columns is not None:
        if layout.integer_keys:
            raise QueryError("integer keys have no parts; leave key_columns out.")
        columns = _with_key_parts(columns, key_columns)
    return pa.table(
        {name: pa.array(columns[name], types.get(name, pa.string())) for name in columns}
    )


def to_pandas(table: pa.Table) -> Any:
    """pandas computes with floats, not decimals, and needs its own type for a nullable integer."""
    import pyarrow as pa

    pandas = _library("pandas")
    for place, field in enumerate(table.schema):
        if pa.types.is_decimal(field.type):
            # Through text, since Arrow's own cast is not always to the nearest float.
            floats = table[place].cast(pa.string()).cast(pa.float64())
            table = table.set_column(place, field.name, floats)
    return table.to_pandas(types_mapper={pa.uint64(): pandas.UInt64Dtype()}.get)


def to_polars(table: pa.Table) -> Any:
    return _library("polars").from_arrow(table)


def _library(name: str) -> Any:
    try:
        return import_module(name)
    except ModuleNotFoundError as error:
        if error.name != name:
            raise
        advice = f"to_{name}() needs {name}; run `pip install {name}`, or use to_arrow()."
        raise ModuleNotFoundError(advice, name=name) from None


def _amount_type(amounts: list[Any], decimals: int) -> pa.DataType:
    """One type for all. A half-life adds places, and a sum of totals may not fit 64 bits."""
    import pyarrow as pa

    known = [amount for amount in amounts if amount is not None]
    if any(isinstance(amount, float) for amount in known):  # Version 1 pickled no exact amounts.
        return pa.float64()
    places = max([decimals, *map(places_of, known)])
    fits = not places and all(abs(amount) < 2**63 for amount in known)
    return pa.int64() if fits else pa.decimal128(_MOST_DIGITS, places)


def places_of(amount: object) -> int:
    """How many decimal places an amount is written with."""
    return -int(amount.as_tuple().exponent) if isinstance(amount, Decimal) else 0


def _with_key_parts(columns: Columns, names: Sequence[str]) -> Columns:
    """The columns with `key` replaced by one for each of its parts, which have these names."""
    names = [names] if isinstance(names, str) else names
    if "key" not in columns:
        raise QueryError("this answer lists no keys; leave key_columns out.")
    taken = [name for name in columns if name != "key"]
    if not names or len({*names, *taken}) < len(names) + len(taken):
        raise QueryError(f"key_columns must be different names, and none of {', '.join(taken)}.")
    rows = [_parts(key, len(names)) for key in columns["key"]]
    parts = {name: [row[place] for row in rows] for place, name in enumerate(names)}
    result: Columns = {}
    for name, values in columns.items():
        result |= parts if name == "key" else {name: values}
    return result


def _parts(key: str | None, count: int) -> Sequence[str | None]:
    if key is None or count == 1:
        return [key] * count
    parts = key.split("\t")
    if len(parts) != count:
        raise QueryError(
            f"key_columns has {count} names, but the key {key!r:.60} is made of {len(parts)}; "
            "give a name for each column that the keys were made of."
        )
    return [unescape(part) for part in parts]
