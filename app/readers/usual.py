"""Short cuts for the usual bodies: plain JSON updates, and one plain Arrow batch.

They never refuse a body. Whatever they decline, the general path reads or explains.
"""

import struct
from functools import lru_cache
from operator import attrgetter, countOf

import msgspec
import pyarrow as pa
from msgspec import UNSET, UnsetType

from app.readers.formats.arrow import is_plain_batch
from app.readers.formats.detect import ARROW_MESSAGE
from app.readers.formats.json_records import UNPARSABLE
from app.readers.options import ReadLimits, ReadOptions
from app.readers.selection.rows import is_text, sizes
from sketch.settings import Settings
from sketch.updates.batch import Batch

_HINTS = {None, "", "application/json", "application/x-www-form-urlencoded"}
_NO_OPTIONS = ReadOptions()
_SCHEMA_BYTES = 1024
_ARROW_END = ARROW_MESSAGE + bytes(4)
_UTF8_MOST_BYTES = 4


class _Update(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    key: int | str
    delta: int | UnsetType = UNSET


class _Envelope(msgspec.Struct, forbid_unknown_fields=True):
    updates: list[_Update]


_UPDATES = msgspec.json.Decoder(_Update | list[_Update])
_ENVELOPE = msgspec.json.Decoder(_Envelope)
_KEY, _DELTA = attrgetter("key"), attrgetter("delta")


def read_usual(
    body: bytes, settings: Settings, options: ReadOptions, limits: ReadLimits, hint: str | None
) -> Batch | None:
    """The batch of `body`, or `None`."""
    if options != _NO_OPTIONS or len(body) > (limits.decompressed_bytes or limits.block_bytes):
        return None
    if body.startswith(ARROW_MESSAGE):
        return _arrow(body, settings, limits) if len(body) <= limits.block_bytes else None
    if hint in _HINTS and len(body) <= limits.line_bytes:
        return _json(body, settings, limits)
    return None


def _json(body: bytes, settings: Settings, limits: ReadLimits) -> Batch | None:
    try:
        enveloped = body.startswith(b'{"updates"')
        found = _ENVELOPE.decode(body).updates if enveloped else _UPDATES.decode(body)
        updates = found if isinstance(found, list) else [found]
        keys, deltas = list(map(_KEY, updates)), list(map(_DELTA, updates))
        texts, unset = countOf(map(type, keys), str), countOf(map(type, deltas), UnsetType)
        # The parser keeps the last of a repeated field, which leaves quotes unaccounted for.
        if body.count(b'"') != 2 * (enveloped + 2 * len(updates) + texts - unset):
            return None
        if texts and len(body) > limits.key_bytes and _may_be_too_long(keys, limits.key_bytes):
            return None
        if unset:
            deltas = [1 if delta is UNSET else delta for delta in deltas]
        if len(updates) == 1:
            return Batch.encode(settings, keys[0], deltas[0])
        return Batch.encode(settings, keys, deltas)
    except UNPARSABLE:
        return None


def _may_be_too_long(keys: list[int | str], limit: int) -> bool:
    return _UTF8_MOST_BYTES * max(map(len, map(str, keys))) > limit


def _arrow(body: bytes, settings: Settings, limits: ReadLimits) -> Batch | None:
    end = 8 + int.from_bytes(body[4:8], "little")
    try:
        if end > _SCHEMA_BYTES or (schema := _usual_schema(body[:end])) is None:
            return None
        source = pa.BufferReader(memoryview(body)[end:])
        message = pa.ipc.read_message(source)
        if source.read(9) != _ARROW_END or not is_plain_batch(message.metadata.to_pybytes()):
            return None
        records = pa.ipc.read_record_batch(message, schema)
        records.validate(full=True)
        keys, *deltas = records.columns
        if is_text(keys) and sizes(keys).max(initial=0) > limits.key_bytes:
            return None
        return Batch.encode(settings, keys, *deltas)
    except (pa.ArrowException, EOFError, OSError, ValueError, struct.error):
        return None


@lru_cache(maxsize=16)
def _usual_schema(message: bytes) -> pa.Schema | None:
    """The schema, if it is a key and perhaps a delta, each of integers or of text."""
    schema = pa.ipc.read_schema(pa.py_buffer(message))
    plain = all(pa.types.is_integer(field.type) or is_text(field) for field in schema)
    # Only a stream reader swaps the bytes of a schema of the other endianness.
    native = schema.equals(pa.schema(list(schema)))
    return schema if plain and native and schema.names in (["key"], ["key", "delta"]) else None
