"""Keys as column numbers of the matrix, and back."""

from ipaddress import IPv4Address
from typing import Any
from uuid import UUID

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sketch.arrays import Keys, Mask
from sketch.errors import UpdateError
from sketch.kernels.fingerprint import fingerprints
from sketch.kernels.numerals import EXACT, MALFORMED, TOO_LARGE
from sketch.settings import Settings
from sketch.updates import addresses, containers, frames, numerals, texts


def encode(settings: Settings, values: Any) -> tuple[Keys, pa.Array | None]:
    """The column number of each key and, for text keys, their names."""
    if type(values) is int and settings.key_type == "integer" and 0 <= values < settings.columns:
        return np.array([[values]], np.uint64), None
    values = frames.as_column(values, "key")
    column = containers.column(values, "key")
    match settings.key_type:
        case "text" if isinstance(getattr(values, "type", None), pa.UuidType):
            raise UpdateError('the keys are packed UUIDs, not text; use key_type="uuid".')
        case "text":
            names = texts.as_text(column, "key")
            return fingerprints(names, settings.seed), names
        case "integer":
            return _integers(column, settings.columns), None
        case "ipv4" if containers.is_numeric(column, "iu"):
            return _integers(column, settings.columns), None
        case "ipv4":
            return addresses.encode_ipv4(column), None
        case "ipv6":
            return addresses.encode_ipv6(column), None
        case "uuid":
            return addresses.encode_uuid(column), None


def decode(settings: Settings, keys: Keys) -> list[int | str]:
    """Column numbers as keys in their usual form. Text keys come back as their fingerprints."""
    numbers: list[Any] = keys[:, 0].tolist()
    if settings.words == 2:
        numbers = [high << 64 | low for low, high in keys.tolist()]
    match settings.key_type:
        case "ipv4":
            return [str(IPv4Address(number)) for number in numbers]
        case "ipv6":
            return [addresses.format_ipv6(number) for number in numbers]
        case "uuid":
            return [str(UUID(int=number)) for number in numbers]
        case _:
            return numbers


def _integers(values: containers.Column, universe: int) -> Keys:
    outside = f"is outside the universe; keys go from 0 to {universe - 1}"
    if isinstance(values, np.ndarray) and values.dtype.kind in "iu":
        if _strays(values, universe):
            containers.refuse((values < 0) | (values >= universe), "key", values, outside)
        wide = containers.dense(values, np.int64 if values.dtype.kind == "i" else np.uint64)
        return wide.view(np.uint64).reshape(-1, 1)

    inexact = _inexact(values)
    if isinstance(values, np.ndarray) and values.dtype.kind == "f":
        whole = (values == np.floor(values)) & (values >= 0) & ~inexact
        if whole.all():
            return _integers(values.astype(np.int64), universe)
    keys, negative, rests = numerals.read(values, 0)

    def why(at: int) -> str:
        if rests[at] == MALFORMED:
            return 'is not an integer; to count other keys, set key_type, say to "text"'
        if inexact[at]:
            return "is a float too large to be exact; give it as an integer or as text"
        return outside if rests[at] in (EXACT, TOO_LARGE) else "is fractional; keys are whole"

    bad = (rests != EXACT) | (negative & (keys != 0)) | (keys >= universe) | inexact
    containers.refuse(bad, "key", values, why)
    return keys.reshape(-1, 1)


def _strays(values: NDArray[Any], universe: int) -> bool:
    """Whether any value is outside the universe, looking only where its type allows that."""
    signed = values.dtype.kind == "i"
    return len(values) > 0 and (
        (signed and int(values.min()) < 0)
        or (universe < 1 << (8 * values.itemsize - signed) and int(values.max()) >= universe)
    )


def _inexact(values: containers.Column) -> Mask:
    """Floats so large that a neighbouring integer would have been rounded to them."""
    if isinstance(values, list):
        return np.array(
            [
                isinstance(v, float | np.floating) and abs(float(v)) >= _gapless(type(v))
                for v in values
            ]
        )
    if isinstance(values, np.ndarray) and values.dtype.kind == "f":
        return np.asarray(np.abs(values) >= _gapless(values.dtype))
    return np.zeros(len(values), bool)


def _gapless(kind: Any) -> float:
    return 2.0 ** (np.finfo(kind).nmant + 1)
