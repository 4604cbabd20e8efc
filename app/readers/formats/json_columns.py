"""The columnar JSON form: `{"keys": [...], "deltas": [...], "times": [...]}`."""

import re

import msgspec
import numpy as np
import pyarrow as pa

from app.readers.errors import ReadError, listing, quote
from app.readers.formats import scanners
from app.readers.formats.json_records import UNPARSABLE, add_values, invalid
from app.readers.options import ReadOptions
from app.readers.selection.rows import Rows
from sketch.settings import Settings

ROLES = {"keys": "key", "deltas": "delta", "times": "time"}

_FIELDS = msgspec.json.Decoder(dict[str, msgspec.Raw])
_TEXTS = msgspec.json.Decoder(list[str])
_VALUES = msgspec.json.Decoder(list, float_hook=str)
_SCALARS = msgspec.json.Decoder(list[str | float | bool | None])
_BYTE = re.compile(r"(.*) \(byte (\d+)\)")
_SCANNED_AT_ONCE = 2**16


def cut_columns(document: bytes, settings: Settings, options: ReadOptions) -> Rows:
    """The rows of one whole document."""
    try:
        fields = {name: bytes(raw) for name, raw in _FIELDS.decode(document).items()}
    except UNPARSABLE as error:
        raise _syntax_error(document, error) from None
    _check_fields(document, fields, options)
    rows = Rows({}, start=0)
    for name, text in fields.items():
        _add_column(rows, name, text, settings)
    for role, column in rows.columns.items():
        if len(column) != len(rows):
            raise ReadError(
                f"there are {len(rows)} keys but {len(column)} {role}s",
                "give one for each key",
                position=min(len(rows), len(column)),
            )
    if not options.needs_time and options.time is None:
        rows.columns.pop("time", None)
    return rows


def _check_fields(document: bytes, fields: dict[str, bytes], options: ReadOptions) -> None:
    for name, text in fields.items():
        if name not in ROLES:
            raise ReadError(
                f"field {quote(name)} is not known; the columns are {listing(list(ROLES))}"
            )
        if not text.startswith(b"["):
            raise ReadError(f'"{name}" is not a list', "give one value for each update")
    if _repeats_a_field(document, fields):
        name = max(fields, key=lambda name: document.count(f'"{name}"'.encode()))
        raise ReadError(f'field "{name}" is given twice', "join the lists")
    for name in ("keys", "times") if options.needs_time else ("keys",):
        if name not in fields:
            raise ReadError(f'there is no field "{name}"', "give one for each update")


def _repeats_a_field(document: bytes, fields: dict[str, bytes]) -> bool:
    """The parser keeps the last of a repeated field, which leaves bytes and quotes unexplained."""
    spare = len(document) - len(b"{") - sum(len(f'"{n}":,') + len(v) for n, v in fields.items())
    if spare < len(b'"keys":0,'):
        return False
    return document.count(b'"') != sum(2 + text.count(b'"') for text in fields.values())


def _add_column(rows: Rows, name: str, text: bytes, settings: Settings) -> None:
    role = ROLES[name]
    if (integers := _integers(text)) is not None:
        rows.columns[role] = integers
        return
    try:
        try:
            rows.columns[role] = pa.array(_TEXTS.decode(text), pa.large_string())
        except msgspec.ValidationError:
            _refuse_nesting(role, text)
            add_values(rows, role, _VALUES.decode(text), settings)
    except ReadError:
        raise
    except UNPARSABLE as error:
        raise _syntax_error(text, error) from None


def _integers(text: bytes) -> pa.Array | None:
    """A list of nothing but integers, without making a Python object of each."""
    values = np.empty(len(text) // 2, np.uint64)
    count, unsigned = scanners.parse_integers(np.frombuffer(text, np.uint8), values)
    if count < 0:
        return None
    kind = pa.uint64() if unsigned else pa.int64()
    return pa.Array.from_buffers(kind, count, [None, pa.py_buffer(values[:count].tobytes())])


def _refuse_nesting(role: str, text: bytes) -> None:
    """Refuse a list or an object in a column before it is built: `[]` grows thirtyfold."""
    data = np.frombuffer(text, np.uint8)
    found = np.empty((_SCANNED_AT_ONCE, scanners.DEPTH + 1), np.int64)
    at, position, closed = 1, 0, False
    while not closed:
        count, used, _, closed = scanners.split_json(data[at:], scanners.BY_ELEMENT, found)
        if (nested := np.flatnonzero(found[:count, scanners.DEPTH])).size:
            raise ReadError(
                f"the {role} is a list or an object",
                "give a number or a string",
                position=position + int(nested[0]),
            )
        at, position = at + used, position + count


def _syntax_error(document: bytes, error: Exception) -> ReadError:
    if isinstance(error, UnicodeDecodeError) or "UTF-8" in str(error):
        return ReadError("the JSON is not UTF-8", "name its encoding with {encoding}")
    if isinstance(error, RecursionError):
        return ReadError("the columns hold deeply nested values", "give numbers or strings")
    place = _BYTE.fullmatch(str(error).removeprefix("JSON is malformed: "))
    if place is None:
        return invalid(str(error))
    at = int(place[2])
    if document.startswith((b"NaN", b"Infinity"), at) and (inside := _open_list(document[:at])):
        name, position = inside
        return ReadError(f"the {ROLES[name]} is not a finite number", position=position)
    return invalid(f"{place[1]} at byte {at}", line=document.count(b"\n", 0, at) + 1)


def _open_list(opening: bytes) -> tuple[str, int] | None:
    """The column in which `opening` breaks off, and the position there."""
    try:
        name, text = _FIELDS.decode(opening + b"0]}").popitem()
        return (name, len(_SCALARS.decode(text)) - 1) if name in ROLES else None
    except UNPARSABLE:
        return None
