"""A column that is read: its values, converted for their role, and the rows where they are bad."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.readers.arrays import (
    BYTES,
    TEXT,
    decoded,
    is_bytes,
    is_text,
    mask,
    matches,
    sizes,
    without,
)
from app.readers.errors import ReadError, nested, quote
from app.readers.records import Elements, Flaws, Kind, Records
from app.readers.selection.question import missing, noun_of
from app.readers.transport.text import readable
from sketch.arrays import Bytes, Keys, Mask
from sketch.keytext import visible
from sketch.updates import texts

_KIND_NAMES = {
    Kind.BOOLEAN: "a boolean",
    Kind.NULL: "null",
    Kind.LIST: "a list",
    Kind.OBJECT: "an object",
    Kind.NOT_FINITE: "not a finite number",
    Kind.HALF_A_PAIR: "half of a surrogate pair",
}
_LABELS = "key", "by"  # The roles whose value can be "".
_PLAIN_ARRAYS = (pa.NumericArray, pa.LargeStringArray, pa.StringArray)


@dataclass(slots=True)
class Cells:
    """`role` is "key", "delta", "time", "by", or for a tested column, its name in quotes."""

    role: str
    name: str
    values: pa.Array
    kinds: Bytes | None = None
    flaws: Flaws = field(default_factory=Flaws)
    #: The currency signs that were taken off the values.
    currencies: pa.Array | None = None
    #: If the values are the elements of lists, which of them each row has.
    lists: Elements | None = None

    @classmethod
    def of(cls, records: Records, index: int, role: str, *, elements: bool = False) -> "Cells":
        """With `elements`, a column that has lists gives their elements as its values."""
        lists = records.lists[index].filled() if elements and index in records.lists else None
        values, heading = lists.values if lists else records.columns[index], records.heading
        kinds = lists.kinds if lists else records.kinds.get(index)
        cells = cls(role, heading.names[index], values, kinds, lists=lists)
        if isinstance(values, _PLAIN_ARRAYS):
            return cells
        if heading.numeric is None and is_bytes(values):
            cells.decode()
        elif getattr(values.type, "storage_type", values.type).num_fields:
            kind = visible(str(values.type)[:60])
            raise nested(f"the {cells.label} has the nested type {kind}")
        return cells

    @property
    def label(self) -> str:
        return self.role if self.role.startswith("column") else f"{noun_of(self.role)} column"

    def decode(self) -> None:
        raw = self.values
        self.values, invalid = decoded(raw)
        if invalid is not None:
            self.flaws.flag(invalid, lambda row: _undecodable(self.role, raw[row].as_py()))

    def are(self, *kinds: Kind) -> Mask:
        if self.kinds is None:
            return np.zeros(len(self.values), np.bool_)
        return np.isin(self.kinds, kinds)

    def fill_from(self, other: "Cells") -> None:
        """Take the values of `other` where the field is absent."""
        absent = self.are(Kind.ABSENT)
        if self.kinds is not None and absent.any():
            uniform = Kind.TEXT if is_text(other.values) else Kind.INTEGER
            self.kinds = np.where(
                absent, uniform if other.kinds is None else other.kinds, self.kinds
            )
            self.values = pc.if_else(absent, other.values.cast(TEXT), self.values)

    def fill(self, rows: Mask, text: str) -> None:
        """Let `text` stand for the values in `rows`."""
        if rows.any():
            self.values = pc.if_else(rows, pa.scalar(text, TEXT), self.values.cast(TEXT))

    def format_addresses(self) -> None:
        """Write out the IPv4 addresses that are given as integers, whatever else the column has."""
        is_typed = pa.types.is_integer(self.values.type)
        if is_typed or self.are(Kind.INTEGER).any():
            self.to_text()
            rows = matches(self.values, r"\d{1,10}") & (is_typed | self.are(Kind.INTEGER))
            numbers = without(self.values, ~rows).cast(pa.uint64()).fill_null(0).to_numpy()
            self.values = pc.if_else(rows & (numbers < 2**32), dotted(numbers), self.values)

    def require_values(self, records: Records, *, booleans: bool = False) -> None:
        """Flag the cells that hold nothing of use."""
        if self.kinds is not None and not booleans:
            self.flaws.flag(self.are(Kind.BOOLEAN), lambda row: self._unusable(records, row))
        if records.heading.separator and self.role not in _LABELS:
            self.values = without(self.values, sizes(self.values) == 0)
        if self.values.null_count:
            self.flaws.flag(mask(self.values.is_null()), lambda row: self._unusable(records, row))

    def to_text(self) -> None:
        """Make text of values of any type, as the library does."""
        kind = self.values.type
        if is_bytes(self.values) or pa.types.is_fixed_size_binary(kind):
            self.values = self.values.cast(BYTES)
            self.decode()
        try:
            self.values = texts.cast(self.values)
        except pa.ArrowException:
            raise ReadError(
                f"the {self.label} has the type {quote(str(kind))}", "give numbers or text"
            ) from None

    def _unusable(self, records: Records, row: int) -> ReadError:
        role, kind = self.role, None if self.kinds is None else Kind(self.kinds[row])
        counting = ", count it with {keep_empty}" * (role in _LABELS)
        if kind == Kind.ABSENT:
            return _absent(role, self.name, records.whole(row))
        if kind == Kind.OBJECT:
            fix = f"give a number or a string, or name a field inside it with {{{role}}}"
            return ReadError(f"the {noun_of(role)} is an object", fix)
        if kind in _KIND_NAMES:
            fix = "give a number or a string" + counting.replace(",", ", or") * (kind == Kind.NULL)
            return ReadError(f"the {noun_of(role)} is {_KIND_NAMES[kind]}", fix)
        state = "empty" if records.heading.numeric is None else "missing (null)"
        return ReadError(
            f"the {noun_of(role)} is {state}",
            f"fill it in{counting}, or pass over such rows with {{skip_bad}}",
        )


def fields_near(name: str, record: Mapping[str, object]) -> list[str]:
    """The fields of the innermost object that the dots of `name` lead to."""
    outer, dot, rest = name.partition(".")
    if dot and isinstance(inner := record.get(outer), dict) and inner:
        return [f"{outer}.{field}" for field in fields_near(rest, inner)]
    return list(record)


def _absent(role: str, name: str, record: Mapping[str, object]) -> ReadError:
    error = missing(role, name, fields_near(name, record), "field")
    if {"op", "after"} <= record.keys() or {"schema", "payload"} <= record.keys():
        error.fix += ", or for change events set {format} to debezium"
    elif any(isinstance(value, list) for value in record.values()):
        error.fix += ", or a list of records with {records}"
    counting = "count them with {keep_empty} or " * (role in _LABELS)
    error.fix += f"; if only some records lack it, {counting}pass over them with {{skip_bad}}"
    return error


def dotted(addresses: Keys) -> pa.Array:
    """IPv4 addresses, from the lowest 32 bits of each number."""
    octets = (addresses >> np.uint64(shift) & np.uint64(255) for shift in (24, 16, 8, 0))
    return joined([pa.array(octet).cast(TEXT) for octet in octets], ".")


def joined(parts: list[pa.Array], between: str) -> pa.Array:
    return pc.binary_join_element_wise(*parts, pa.scalar(between, TEXT))


def _undecodable(role: str, cell: bytes) -> ReadError:
    return ReadError(
        f"the {noun_of(role)} holds bytes that are not valid text "
        f"(in cp1252 it is {quote(readable(cell))})",
        "name the file's encoding with {encoding}, such as cp1252, cp1251 or shift_jis, "
        "or pass over such rows with {skip_bad}",
    )
