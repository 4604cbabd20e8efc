"""Whatever holds a user's keys, deltas or times, brought to one of three forms.

Numbers and instants become a NumPy vector, text and bytes an Arrow array, and only a list of
mixed or unusual objects stays a list. Times with a zone stay in Arrow, since NumPy has no zones.
No form holds a null.
"""

import array
import json
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from datetime import date, datetime
from decimal import Decimal
from ipaddress import IPv4Network, IPv6Network
from operator import countOf
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sketch.arrays import Bytes, Ints, Mask
from sketch.errors import UpdateError
from sketch.kernels import fingerprint
from sketch.keytext import visible

Column: TypeAlias = "NDArray[Any] | pa.Array | list[Any]"

_QUOTED_CHARACTERS = 60
_MANY_TEXTS = 1024  # Values from which a scan for plain ASCII beats Arrow's validation.
_TEXT = pa.large_string()
_TEXT_ARRAYS = (pa.StringArray, pa.LargeStringArray)
_PANDAS_NULLS = "NAType", "NaTType"  # By name, since pandas may not be installed.
_ATOMS = (str, bytes, bytearray, pa.Scalar, IPv4Network, IPv6Network)  # Iterable, yet not columns.


def is_single(values: object) -> bool:
    """Whether this is one value rather than a column of them."""
    if isinstance(values, np.ndarray):
        return values.ndim == 0
    return isinstance(values, _ATOMS) or not (
        isinstance(values, Iterable) or hasattr(values, "__arrow_c_stream__")
    )


def column(values: Any, what: str) -> Column:
    """`values` in its plain form. `what` is "key", "delta", "time" or "group", for messages."""
    if isinstance(values, pa.Scalar):
        values = pa.repeat(values, 1)
    elif is_single(values) and not isinstance(values, np.ndarray):
        values = [values]
    plain = unwrapped(values, what)
    if not isinstance(plain, np.ndarray):
        return _from_list(plain, what) if isinstance(plain, list) else _from_arrow(plain, what)
    plain = _from_numpy(plain, what)
    # pandas marks a gap with NaN or NaT. Objects that are all text have none, and are slow to scan.
    if not is_text(plain) and hasattr(values, "isna"):
        _require_present(np.asarray(values.isna()), what)
    return plain


def unwrapped(values: Any, what: str) -> Any:
    """Any column as a NumPy vector, an Arrow array or a list, with its values as they are."""
    if isinstance(values, list | pa.Array | pa.ChunkedArray):
        return values
    if isinstance(values, Mapping):
        raise UpdateError(_not_a_mapping(what))
    if isinstance(values, set | frozenset) and what != "key":
        raise UpdateError(f"the {what}s are a set, which has no order; pass a list.")
    if (dimensions := len(getattr(values, "shape", [0]))) > 1:
        raise UpdateError(f"the {what}s have {dimensions} dimensions; pass a single column.")
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype):
        return np.asanyarray(values)
    # Polars would export a column of objects as their addresses in memory.
    if dtype is not None and str(dtype) != "Object":
        with suppress(pa.ArrowException, OverflowError, UnicodeError):
            streams = hasattr(values, "__arrow_c_stream__")
            return pa.chunked_array(values) if streams else pa.array(values)
    return list(values)


def missing(values: Any) -> Mask:
    """Which values of an `unwrapped` column are null. NaN and NaT count as null."""
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return np.asarray(values.is_null(nan_is_null=True), np.bool_)
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.getmaskarray(values) | missing(values.data)
    if isinstance(values, np.ndarray) and values.dtype.kind not in "OT":
        return np.asarray(values != values)
    return np.fromiter(map(_is_null, values), np.bool_, len(values))


def is_text(values: Column) -> bool:
    return isinstance(values, _TEXT_ARRAYS)


def is_binary(values: Column) -> bool:
    return isinstance(values, pa.LargeBinaryArray)


def is_numeric(values: Column, kinds: str = "iuf") -> bool:
    return isinstance(values, np.ndarray) and values.dtype.kind in kinds


def buffers(texts: pa.Array) -> tuple[Ints, Bytes]:
    """Offsets and bytes of text or binary values, in the one type that the kernels compile for."""
    offsets, data = fingerprint.buffers(texts.view(_TEXT) if is_binary(texts) else texts)
    return offsets.astype(np.int64), data


def dense(values: NDArray[Any], dtype: type[np.integer]) -> NDArray[Any]:
    """The values contiguous, aligned and of this type; copied only if they are not yet."""
    return values.astype(dtype, order="C", copy=not values.flags.aligned)


def formatted(values: Column, to_text: Callable[[Any], str | None]) -> pa.Array:
    """Mixed objects as text for a parser. Where `to_text` gives None, the text is empty."""
    texts = (to_text(value) or "" for value in as_list(values))
    return pa.array([text.encode(errors="replace") for text in texts], _TEXT)


def as_list(values: Column) -> list[Any]:
    return values.to_pylist() if isinstance(values, pa.Array) else list(values)


def utf8(values: pa.Array, what: str) -> pa.Array:
    """Text or bytes as text, once they prove to be UTF-8."""
    texts = values.view(_TEXT) if is_binary(values) else values
    try:
        if len(texts) < _MANY_TEXTS or not _is_ascii(texts):
            texts.validate(full=True)
    except pa.ArrowInvalid:
        raw = texts.view(pa.binary() if isinstance(texts, pa.StringArray) else pa.large_binary())
        _require_sound(raw, what)
        bad = [text.decode(errors="ignore").encode() != text for text in raw.to_pylist()]
        refuse(np.array(bad), what, raw, "is not UTF-8; decode it from its own encoding first")
    return texts


def refuse(bad: Mask, what: str, values: Column, why: str | Callable[[int], str]) -> None:
    """Raise `UpdateError` for every position in `bad`, if any, explaining the first."""
    if bad.any():
        positions = np.flatnonzero(bad)
        first = int(positions[0])
        cause = why if isinstance(why, str) else why(first)
        raise UpdateError(f"{what} {quote(values[first])} {cause}.", positions)


def require_one_each(given: int, keys: int, what: str) -> None:
    """Raise `UpdateError` unless a column of `given` values is as long as that of the keys."""
    if given != keys:
        raise UpdateError(
            f"the columns differ in length (keys: {keys}, {what}s: {given}); "
            f"give one {what} for each key, or a single one for all."
        )


def quote(value: object) -> str:
    """A value for a message: short, and with nothing that a terminal or a log would act on."""
    if isinstance(value, pa.Scalar):
        value = value.as_py()
    if isinstance(value, int) and value.bit_length() > 256:
        return f"of {value.bit_length()} bits"
    if isinstance(value, str):
        text = json.dumps(value[:_QUOTED_CHARACTERS], ensure_ascii=False)
    else:
        text = str(value) if isinstance(value, np.generic | Decimal) else repr(value)
    if len(text) > _QUOTED_CHARACTERS:
        text = text[:_QUOTED_CHARACTERS] + "…"
    return visible(text)


def _from_list(values: list[Any], what: str) -> Column:
    kind = type(values[0]) if values else int
    if countOf(map(type, values), kind) == len(values):
        if kind is int:
            # Unlike NumPy, `array` never takes large integers through floats.
            for code, dtype in ("q", np.int64), ("Q", np.uint64):
                with suppress(OverflowError):
                    return np.frombuffer(array.array(code, values), dtype)
        elif kind is str:
            with suppress(UnicodeEncodeError):
                return _from_strings(values)
        elif kind is bytes:
            return pa.array(values, pa.large_binary())
        elif kind is datetime:
            zones = {None if value.tzinfo is None else "UTC" for value in values}
            if len(zones) == 1:
                return _from_arrow(pa.array(values, pa.timestamp("us", *zones)), what)
        elif kind is date:
            return _from_arrow(pa.array(values, pa.date32()), what)
        elif kind is float or (issubclass(kind, np.number) and np.dtype(kind).kind in "iuf"):
            return _from_numpy(np.array(values), what)
    kinds = set(map(type, values))
    is_label = what in ("key", "group")
    if kinds == {int, float} and not is_label and max(map(abs, values)) < 2**53:
        return np.array(values, np.float64)
    if kinds <= ({int, str} if is_label else {int, str, float, Decimal}):
        with suppress(ValueError):  # From a lone surrogate, or an integer of thousands of digits.
            return _from_strings(list(map(str, values)))
    if is_label and kinds == {kind} and issubclass(kind, Mapping | tuple):
        raise UpdateError(
            f"each {what} is a {kind.__name__}, such as {quote(values[0])}; pass one column of "
            f"{what}s and one of deltas, or a data frame whose columns together are the {what}."
        )
    _require_present(np.array([value is None for value in values]), what)
    return values


def _is_null(value: Any) -> bool:
    if isinstance(value, float | np.floating | np.datetime64):
        return bool(value != value)
    if isinstance(value, pa.Scalar):
        return not value.is_valid
    return value is None or type(value).__name__ in _PANDAS_NULLS


def _not_a_mapping(what: str) -> str:
    frame = f", or make a data frame of several columns that together are the {what}"
    ending = frame if what in ("key", "group") else ""
    return f"the {what}s are a mapping; pass its keys() and values() separately{ending}."


def _from_strings(values: list[str]) -> pa.Array:
    if len(values) != 1:
        return pa.array(values, _TEXT)
    data = values[0].encode()  # For one value, Arrow's converter is mostly set-up.
    parts = None, pa.py_buffer(array.array("q", (0, len(data)))), pa.py_buffer(data)
    return pa.Array.from_buffers(_TEXT, 1, parts)


def _from_numpy(values: NDArray[Any], what: str) -> Column:
    if values.ndim == 0:
        values = values.reshape(1)
    if isinstance(values, np.ma.MaskedArray):
        _require_present(np.ma.getmaskarray(values), what)
        values = values.data
    kind = values.dtype.kind
    if kind in "iufM":
        return values if values.dtype.isnative else values.astype(values.dtype.newbyteorder("="))
    if kind == "S":  # NumPy has dropped trailing NULs, so these cannot be packed addresses.
        return utf8(pa.array(values.tolist(), pa.large_binary()), what)
    return _from_list(list(values) if kind == "m" else values.tolist(), what)


def _from_arrow(values: Any, what: str) -> Column:
    if len(values) == 0:
        return np.empty(0, np.int64)
    if isinstance(values, pa.ChunkedArray):
        values = _joined(values, what)
    kind = values.type
    # The content of text is checked below, more quickly, and numbers cannot be unsound.
    _require_sound(values, what, full=not (is_text(values) or pa.types.is_primitive(kind)))
    if isinstance(values, pa.ExtensionArray) and kind.extension_name == "arrow.uuid":
        return _from_arrow(values.storage, what)
    if pa.types.is_dictionary(kind):
        return _from_arrow(widened(values.dictionary).take(values.indices), what)
    if values.null_count:
        _require_present(values.is_null().to_numpy(zero_copy_only=False), what)
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        letter = (
            "f" if pa.types.is_floating(kind) else "i" if pa.types.is_signed_integer(kind) else "u"
        )
        dtype = np.dtype(f"{letter}{kind.byte_width}")
        return np.frombuffer(
            values.buffers()[1], dtype, len(values), values.offset * dtype.itemsize
        )
    if pa.types.is_timestamp(kind) and kind.tz and what == "time":
        return values
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return values.to_numpy(zero_copy_only=False)
    if pa.types.is_decimal(kind):
        return values.cast(_TEXT)
    if is_text(values):
        return utf8(values, what)
    values = widened(values)
    if is_text(values) or is_binary(values):
        return values
    if pa.types.is_boolean(kind):
        return as_list(values)
    raise UpdateError(f"the {what}s have the type {quote(str(kind))}; give numbers or text.")


def _joined(chunks: pa.ChunkedArray, what: str) -> pa.Array:
    if chunks.num_chunks == 1:
        return chunks.chunk(0)
    _require_sound(chunks.cast(pa.binary()) if chunks.type == pa.string() else chunks, what)
    if pa.types.is_dictionary(chunks.type):
        return pa.concat_arrays([widened(c.dictionary).take(c.indices) for c in chunks.chunks])
    return widened(chunks).combine_chunks()


def widened(values: Any) -> Any:
    """Every layout of text or bytes as the one with 64-bit offsets, and any other as it is."""
    kind = values.type
    if kind in (pa.string(), pa.string_view()):
        return values.cast(_TEXT)
    if kind in (pa.binary(), pa.binary_view()) or pa.types.is_fixed_size_binary(kind):
        return values.cast(pa.large_binary())
    return values


def _is_ascii(texts: pa.Array) -> bool:
    offsets, data = fingerprint.buffers(texts)
    ordered = offsets[0] >= 0 and offsets[-1] <= len(data) and (offsets[:-1] <= offsets[1:]).all()
    return bool(ordered and data[offsets[0] : offsets[-1]].max(initial=0) < 0x80)


def _require_sound(values: Any, what: str, full: bool = True) -> None:
    """Kernels trust offsets and indices, and Arrow data read from a file may have any."""
    try:
        values.validate(full=full)
    except pa.ArrowException as error:
        raise UpdateError(
            f"the Arrow array of {what}s is damaged: {quote(str(error))}; write it again."
        ) from None


def _require_present(absent: Mask, what: str) -> None:
    if absent.any():
        raise UpdateError(
            f"the {what} is missing (null); fill it in, or drop such updates, as update does with "
            "skip_nulls=True.",
            np.flatnonzero(absent),
        )
