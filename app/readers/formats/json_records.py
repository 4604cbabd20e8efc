"""JSON objects, one to an update, into rows."""

import json
import re
from collections.abc import Sequence
from ipaddress import IPv4Address
from itertools import repeat
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from app.readers.errors import ReadError, TooLargeError, listing, printable, quote, too_long
from app.readers.formats.scanners import BY_ELEMENT, BY_LINE, DEPTH, END, START, UNBALANCED
from app.readers.options import ReadLimits, ReadOptions
from app.readers.selection import columns
from app.readers.selection.rows import Rows, undecodable
from sketch.arrays import Ints, Mask
from sketch.settings import Settings

Record = dict[str, Any]

# A number with a fraction or an exponent is kept as written, for the library to read exactly.
_RECORD = msgspec.json.Decoder(Record, float_hook=str)
_RECORDS = msgspec.json.Decoder(list[Record], float_hook=str)
UNPARSABLE = (msgspec.MsgspecError, ValueError, RecursionError)


class _Absent:
    """The value of a field that is not there."""


_ABSENT = _Absent()
_KINDS = {bool: "a boolean", type(None): "null", list: "a list", float: "not a finite number"}
_SURROGATE = re.compile("[\ud800-\udfff]")


class _Pairs(list[tuple[str, Any]]):
    """An object's fields, repeats and all."""


_CAREFUL = json.JSONDecoder(object_pairs_hook=_Pairs, parse_float=str)


class RecordReader:
    """Turns the records that the scanner found into rows.

    `strict` refuses fields that are not used. Without it they are allowed, as in a log, unless one
    looks like a misspelt delta. Bad syntax can be skipped only where lines part the records.
    """

    def __init__(
        self,
        settings: Settings,
        options: ReadOptions,
        limits: ReadLimits,
        mode: int,
        *,
        strict: bool,
    ) -> None:
        self._settings, self._options, self._limits, self._mode = settings, options, limits, mode
        self._opened = False
        self._wanted = columns.wanted(options)
        self._fields = {role: column or role for role, column in self._wanted.items()}
        self._known = {"time", *self._fields.values(), *(["index"] if options.key is None else [])}
        self._strict = strict and options.key is None
        letters = "|".join({f"{ord(letter):04x}" for name in self._known for letter in name})
        self._escaped_letter = re.compile(rf"\\(?:u(?i:{letters})|/)".encode())

    def rows(self, text: bytes, found: Ints) -> Rows:
        rows = Rows({})
        sound = self._flag_sizes(rows, found)
        records = self._parse_together(text, found) if sound.all() else None
        if records is None:
            records = self._parse_each(rows, text, found, sound)
        names = set().union(*records)
        if self._strict and (unknown := names - self._known):
            rows.flag(_having(records, unknown), lambda row: self._unknown(records[row]))
        for role in self._wanted:
            values = self._values(rows, role, records, names)
            if values is not None:
                add_values(rows, role, values, self._settings)
        return rows

    def _flag_sizes(self, rows: Rows, found: Ints) -> Mask:
        """Flag the records that pass a limit, and return the others."""
        limits = self._limits
        long = found[:, END] - found[:, START] > limits.line_bytes
        deep = found[:, DEPTH] > limits.nesting
        rows.flag(long, lambda _: too_long(limits.line_bytes), fatal=True)
        rows.flag(deep, lambda _: too_deep(limits.nesting))
        return np.asarray(~(long | deep))

    def _parse_together(self, text: bytes, found: Ints) -> list[Record] | None:
        """All the records in one call, unless one is bad or might repeat a field in use."""
        if (found[:, DEPTH] == UNBALANCED).any():
            return None
        span = text[found[0, START] : found[-1, END]]
        try:
            records = (
                _RECORDS.decode(b"[%b]" % span)
                if self._mode == BY_ELEMENT
                else _RECORD.decode_lines(span)
            )
        except UNPARSABLE:
            return None
        if len(records) != len(found) or self._escaped_letter.search(span):
            return None
        for name in self._known:
            # The parser keeps the last of a repeated field, which leaves its name in excess.
            written = span.count(msgspec.json.encode(printable(name)))
            if written and written != sum(map(dict.__contains__, records, repeat(name))):
                return None
        return records

    def _parse_each(self, rows: Rows, text: bytes, found: Ints, sound: Mask) -> list[Record]:
        records: list[Record] = [{}] * len(found)
        causes: dict[int, str] = {}
        broken, refused = np.zeros((2, len(found)), np.bool_)
        for row, start, end in zip(
            np.flatnonzero(sound), *found[sound, :2].T.tolist(), strict=True
        ):
            try:
                pairs = _CAREFUL.decode(text[start:end].decode(errors="surrogateescape"))
            except (ValueError, RecursionError) as error:
                broken[row], causes[row] = True, getattr(error, "msg", "too long or too deep")
                continue
            if not isinstance(pairs, _Pairs):
                refused[row], causes[row] = True, 'an update must be an object, like {"key": 7}'
                continue
            records[row] = dict(pairs)
            if len(pairs) > len(records[row]):
                used = [name for name, _ in pairs if name in self._known]
                if twice := [name for name in sorted(set(used)) if used.count(name) > 1]:
                    refused[row], causes[row] = True, f"field {quote(twice[0])} is given twice"
        rows.flag(broken, lambda row: invalid(causes[row]), fatal=self._mode != BY_LINE)
        rows.flag(refused, lambda row: ReadError(causes[row]))
        return records

    def _values(
        self, rows: Rows, role: str, records: list[Record], names: set[str]
    ) -> list[Any] | None:
        """The field for `role` of every record; `None` for deltas that are all left at 1."""
        name, chosen = self._fields[role], self._wanted[role] is not None
        if role == "delta" and not chosen:
            self._flag_misspelt(rows, records, names)
            self._flag_unnamed(rows, records)
            return _field(records, name, 1) if name in names else None
        values = _field(records, name, _ABSENT)
        if role == "key" and not chosen and "index" in names:
            if name in names:
                both = _having(records, {name}) & _having(records, {"index"})
                rows.flag(both & self._strict, lambda _: _key_and_index())
            values = list(map(dict.get, records, repeat(name), _field(records, "index", _ABSENT)))
        if _Absent in set(map(type, values)):
            rows.flag(
                np.array([value is _ABSENT for value in values]),
                lambda row: columns.missing(role, name, list(records[row]), "field"),
            )
        return values

    def _flag_misspelt(self, rows: Rows, records: list[Record], names: set[str]) -> None:
        suspects = set(columns.misspelt_deltas(names - self._known))
        if suspects and self._fields["key"] in columns.KEY_NAMES:
            rows.flag(
                _having(records, suspects) & ~_having(records, {"delta"}),
                lambda row: columns.misspelt(min(suspects.intersection(records[row])), "field"),
            )

    def _flag_unnamed(self, rows: Rows, records: list[Record]) -> None:
        """As in a table, the first update shows whether another field may be the delta."""
        if self._opened or self._strict:
            return
        for row in np.flatnonzero(_having(records, set(columns.KEY_NAMES)))[:1]:
            self._opened = True
            if columns.leaves_delta_open(list(records[row]), self._options):
                for name in columns.unread_amounts(records[row], self._options)[:1]:
                    rows.refuse(int(row), columns.unnamed_delta(name, "field"))

    def _unknown(self, record: Record) -> ReadError:
        name = next(name for name in record if name not in self._known)
        return ReadError(
            f"field {quote(name)} is not known; an update has {listing(['key', 'delta', 'time'])}",
            "correct it, or name the fields to read with {key} and {delta}",
        )


def _field(records: list[Record], name: str, default: object) -> list[Any]:
    return list(map(dict.get, records, repeat(name), repeat(default)))


def _having(records: list[Record], names: set[str]) -> Mask:
    return ~np.fromiter(map(names.isdisjoint, records), np.bool_, len(records))


def add_values(rows: Rows, role: str, values: Sequence[Any], settings: Settings) -> None:
    """Add parsed JSON values as a column: integers if all fit one type, and otherwise text."""
    kinds = set(map(type, values))
    if kinds == {int}:
        for kind in pa.int64(), pa.uint64():
            try:
                rows.columns[role] = pa.array(values, kind)
                return
            except (OverflowError, pa.ArrowInvalid):
                continue
    texts = values
    if not kinds <= {int, str}:
        usable = np.array([type(value) in (int, str) for value in values])
        rows.flag(~usable, lambda row: _wrong_kind(role, values[row]))
        texts = [value if good else "" for value, good in zip(values, usable, strict=True)]
    if kinds != {str}:
        texts = list(map(_dotted if (role, settings.key_type) == ("key", "ipv4") else str, texts))
    try:
        rows.columns[role] = pa.array(texts, pa.large_string())
    except UnicodeEncodeError:
        broken = np.array([bool(_SURROGATE.search(text)) for text in texts])
        rows.flag(broken, lambda row: _not_unicode(role, texts[row]))
        rows.columns[role] = pa.array([_SURROGATE.sub("", t) for t in texts], pa.large_string())


def _dotted(key: int | str) -> str:
    """An IPv4 address given as a number means the same among strings as it does alone."""
    return str(IPv4Address(key) if isinstance(key, int) and 0 <= key < 2**32 else key)


def _wrong_kind(role: str, value: object) -> ReadError:
    kind = _KINDS.get(type(value), "an object")
    return ReadError(f"the {role} is {kind}", "give a number or a string")


def _not_unicode(role: str, text: str) -> ReadError:
    try:
        return undecodable(role, text.encode(errors="surrogateescape"))
    except UnicodeEncodeError:
        return ReadError(f"{role} {quote(text)} holds half of a surrogate pair", "complete it")


def _key_and_index() -> ReadError:
    return ReadError('the update has both "key" and "index"', "keep one")


def invalid(detail: str, *, line: int | None = None) -> ReadError:
    """The refusal of bad syntax, in a parser's words."""
    detail = printable(detail.removesuffix(" at").removesuffix(" starting"))
    return ReadError(f"the JSON is not valid ({detail[:1].lower()}{detail[1:]})", line=line)


def too_deep(limit: int) -> TooLargeError:
    return TooLargeError(f"the JSON nests deeper than the limit of {limit}", "flatten it")
