"""From bytes to chunks: a format gives records, and the selection makes updates of them."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import msgspec
import pyarrow as pa

from app.readers.arrays import is_text, sizes
from app.readers.formats.catalog import Hint
from app.readers.formats.detect import ARROW_MESSAGE
from app.readers.formats.inputs import Input
from app.readers.formats.typed.arrow import bare_columns
from app.readers.formats.typed.batches import DAMAGE
from app.readers.options import ReadLimits, ReadOptions
from app.readers.records import Records
from app.readers.selection.chunks import Chunk
from app.readers.selection.selector import Selector, never_stop
from app.readers.transport.stream import Source, Stream, arrivals, decompressed, is_compressed
from sketch.settings import Settings
from sketch.updates.batch import Batch

_DEFAULT_LIMITS = ReadLimits()
_DEFAULT_OPTIONS = ReadOptions()
_TINY_BYTES = 1024
_SMALL_BYTES = 2**22
_FOR_JSON = Hint(strict=True), Hint("json", strict=True)


class _Update(msgspec.Struct, forbid_unknown_fields=True):
    key: int | str
    delta: int | msgspec.UnsetType = msgspec.UNSET


_ONE_UPDATE = msgspec.json.Decoder(_Update)


def read(
    source: Source,
    settings: Settings,
    options: ReadOptions = _DEFAULT_OPTIONS,
    limits: ReadLimits = _DEFAULT_LIMITS,
    *,
    hint: str | None = None,
    check: Callable[[], None] = never_stop,
) -> Iterator[Chunk]:
    """The updates of `source`, in constant memory, each as soon as its line is complete.

    `hint` is a file name or a media type. The rows before a bad one are yielded, and then
    `ReadError` is raised. `check` is called between blocks, and ends the reading if it raises.
    """
    reading = Reading(settings, options, limits, check)
    yield from reading.chunks(reading.records(source, hint))


class Reading(Selector):
    """The two steps of `read`, `records` and then `chunks`, which may each have a thread.

    `constants` are further columns of text that every row has, such as a folder's `year=2024`.
    """

    def __init__(
        self,
        settings: Settings,
        options: ReadOptions,
        limits: ReadLimits,
        check: Callable[[], None] = never_stop,
        constants: Mapping[str, str | None] | None = None,
    ) -> None:
        extras = {name: partial(_repeated, text) for name, text in (constants or {}).items()}
        super().__init__(settings, options, limits, check, extras)

    def records(self, source: Source, hint: str | None) -> Iterator[Records]:
        request, raw = self.request, Stream(arrivals(source))
        can_seek = bool(getattr(source, "seekable", bool)())
        file = source if can_seek and source.tell() == 0 and not is_compressed(raw) else None
        stream = decompressed(raw, request.limits.decompressed_bytes, request.check)
        opened = Input(stream, request, Hint.of(hint), is_complete=can_seek)
        self.warn(opened.warnings)
        return opened.records(file)


def _repeated(text: str | None, records: Records) -> pa.Array:
    return pa.repeat(pa.scalar(text, pa.large_string()), records.count)


def read_whole(
    body: bytes,
    settings: Settings,
    options: ReadOptions = _DEFAULT_OPTIONS,
    limits: ReadLimits = _DEFAULT_LIMITS,
    hint: str | None = None,
    *,
    check: Callable[[], None] = never_stop,
) -> Chunk:
    """All the updates of one HTTP body, or none."""
    hinted = Hint.of(hint, body=True)
    is_usual = options == _DEFAULT_OPTIONS and not (settings.grouped or settings.fields)
    if settings.fields and options.key is None and _has_joined_records(body):
        options = replace(options, key="key")
    is_tiny = len(body) <= min(_TINY_BYTES, limits.key_bytes, limits.line_bytes)
    if is_tiny and hinted in _FOR_JSON and is_usual:
        with suppress(msgspec.MsgspecError, ValueError):
            return Chunk(settings, _one_update(body, settings))
    if body.startswith(ARROW_MESSAGE) and is_usual:
        with suppress(*DAMAGE):
            return Chunk(settings, _one_batch(body, settings, limits))
    selector = Selector(settings, options, limits, check)
    stream, limit = Stream([body]), limits.decompressed_bytes
    if is_compressed(stream) or len(body) > (limit or len(body)):
        stream = decompressed(stream, limit, check)
    opened = Input(stream, selector.request, hinted, is_complete=True)
    selector.warn(opened.warnings)
    return selector.whole(opened.records(is_body=True))


def _has_joined_records(body: bytes) -> bool:
    """Whether it is a batch as the client sends it, with each record's fields in one key."""
    with suppress(*DAMAGE):
        names = pa.ipc.open_stream(body).schema.names if body.startswith(ARROW_MESSAGE) else []
        return "key" in names and {"key", "delta", "time"}.issuperset(names)
    return False


def _one_update(body: bytes, settings: Settings) -> Batch:
    """Reads a body of just `{"key": 7, "delta": 2}` directly. Anything else raises.

    Making columns of one row would take as long as all the rest of its request.
    """
    update = _ONE_UPDATE.decode(body)
    has_delta = update.delta is not msgspec.UNSET
    if body.count(b'"') != 2 * (1 + has_delta + isinstance(update.key, str)):
        raise ValueError("a field may be given twice")
    return Batch.encode(settings, update.key, update.delta if has_delta else 1)


def _one_batch(body: bytes, settings: Settings, limits: ReadLimits) -> Batch:
    """Reads a small Arrow batch directly, if its keys are the integers or text that are counted."""
    room = min(_SMALL_BYTES, limits.block_bytes, limits.decompressed_bytes or _SMALL_BYTES)
    if settings.key_type not in ("integer", "text") or len(body) > room:
        raise ValueError("the keys need converting, or the body is too large to read at once")
    columns = bare_columns(body)
    keys, count = columns[0], len(columns[0])
    if is_text(keys) != (settings.key_type == "text"):
        raise ValueError("the keys need converting")
    if len(columns) > limits.columns or not 0 < count <= (limits.updates or count):
        raise ValueError("the batch is empty, or over a limit")
    if is_text(keys) and sizes(keys).max() > limits.key_bytes:
        raise ValueError("a key is too long")
    return Batch.encode(settings, *columns)
