"""From messages to updates: their values' format, and their own key and timestamp as columns."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np
import pyarrow as pa
from confluent_kafka import TIMESTAMP_NOT_AVAILABLE, Message

from app.readers import Chunk, Feed, ReadError, ReadOptions
from app.readers.history import History
from app.readers.records import Records
from app.sources.target import Target
from sketch.settings import Settings

if TYPE_CHECKING:
    from app.sources.kafka.registry import Registry

KEY, TIMESTAMP = "kafka.key", "kafka.timestamp"

_COLUMN = re.compile(r"kafka\.(?:timestamp|key(?:\.\w+)*)")
_ONLY_COLUMNS = re.compile(rf"{_COLUMN.pattern}(?:,{_COLUMN.pattern})*+(?![,*-])")
_HEADER = re.compile(rb"\0.{4}", re.DOTALL)
_JSON = re.compile(rb'\s*(?:\{.*\}|\[.*\]|".*")\s*', re.DOTALL)
# The format is that of most of the first 9 good values, which are sought among the first 100.
_VOTES, _TRIALS = 9, 100


class MessageReader:
    """Makes updates of messages. `format_options` is their values' format, once it is known."""

    def __init__(
        self, target: Target, registry: "Registry | None", format_options: dict[str, str]
    ) -> None:
        self.format_options = format_options
        self._target, self._registry, options = target, registry, target.options
        key = options.key or ",".join(target.settings.fields) or None
        asked = [key, options.by, options.delta, options.time, *options.where]
        texts = [str(text) for text in asked if text is not None]
        self._names = sorted({name for text in texts for name in _COLUMN.findall(text)})
        self._only_own_columns = bool(texts) and all(map(_ONLY_COLUMNS.match, texts))
        self._feed: Feed | None = None
        self._columns: dict[str, pa.Array] = {}
        if options.format == "debezium":  # There is nothing to learn, and an event needs its past.
            self._feed = self._new_feed(b"")
            self._feed.open(b"{}\n")

    def read(self, messages: Sequence[Message], history: History) -> Chunk:
        """The updates of some messages of one partition. An error names its offset."""
        values: list[bytes | None] = []
        bad: list[ReadError] = []
        cells: dict[str, list[Any]] = {name: [] for name in self._names}
        for position, message in enumerate(messages):
            try:
                value = self._text(message.value(), is_value=True)
                row = [self._cell(message, name) for name in cells]
            except ReadError as error:
                value, row, error.position = None, [None] * len(cells), position
                bad.append(error)
            values.append(value)
            for column, cell in zip(cells.values(), row, strict=True):
                column.append(cell)
        self._columns = {name: pa.array(cells[name], _type_of(name)) for name in cells}
        try:
            feed = self._feed or self._open(values, bad)
            if bad and not self._target.options.skip_bad:
                feed.values(values[: min(map(_position, bad))], history)  # It may raise first.
                raise min(bad, key=_position)
            chunk = feed.values(values, history)
        except ReadError as error:
            raise _located(error, messages) from None
        errors = [*bad, *filter(None, [chunk.first_error])]
        first = min(errors, key=_position, default=None)
        skipped = chunk.skipped + len(bad)
        return replace(chunk, skipped=skipped, first_error=first and _located(first, messages))

    def _open(self, values: list[bytes | None], bad: list[ReadError]) -> Feed:
        """A feed for the format that most of the first good values have, whatever junk precedes.

        Values that fit no format, while there is no good one to go by, are moved to `bad`.
        """
        votes: defaultdict[tuple[object, ...], list[int]] = defaultdict(list)
        unfit: list[ReadError] = []
        filled = [(position, value) for position, value in enumerate(values) if value]
        for position, value in filled[:_TRIALS]:
            trial = self._new_feed(value)
            try:
                if not trial.values([None] * position + [value]).skipped and trial.format_options:
                    delimiter = trial.format_options.get("delimiter", "")
                    width = delimiter and value.count(delimiter.encode())
                    votes[trial.format_options["format"], delimiter, width].append(position)
            except ReadError as error:
                error.position = position
                unfit += [] if trial.format_options else [error]
            if sum(map(len, votes.values())) == _VOTES:
                break
        if not votes:
            for each in unfit:
                values[_position(each)] = None
            bad += unfit
            return self._new_feed(next(filter(None, values), b""))
        # Any junk can be read as a plain line, so in a tie that loses.
        best = votes[max(votes, key=lambda kind: (len(votes[kind]), kind[0] != "lines"))]
        feed = self._new_feed(values[best[0]] or b"")
        feed.values([values[at] if at in best else None for at in range(best[-1] + 1)], History())
        self._feed, self.format_options = feed, feed.format_options
        return feed

    def _new_feed(self, value: bytes) -> Feed:
        """A feed in the format that the flags give, or else the stored one, or else `value`'s."""
        format_options, target, options = self.format_options, self._target, self._target.options
        if self._only_own_columns and not format_options:
            # Naming a column suggests a table, but a message's own say nothing of its value.
            plain = Feed(Settings(key_type=target.settings.key_type), ReadOptions())
            with suppress(ReadError):
                plain.values([value])
            format_options = plain.format_options
        if options.declared_format is None and options.delimiter is None:
            options = replace(options, **format_options)  # type: ignore[arg-type]
        extras = {name: partial(self._column, name) for name in self._names}
        return Feed(target.settings, options, target.limits, extras=extras)

    def _column(self, name: str, records: Records) -> pa.Array:
        """One of the messages' own columns. A record's line is its message's position plus 1."""
        return self._columns[name].take(np.asarray(records.lines) - 1)

    def _text(self, data: bytes | None, *, is_value: bool) -> bytes | None:
        """`data` without the header of a schema registry, and as JSON if it was Avro."""
        if not (data and (header := _HEADER.match(data))):
            return data
        if self._registry is not None:
            is_event = is_value and self._target.options.format == "debezium"
            return self._registry.text(data, with_schema=is_event)
        if _JSON.fullmatch(data, header.end()):
            return data[header.end() :]
        raise ReadError(
            f"the {'value' if is_value else 'key'} is binary, and may have a schema registry's "
            "header",
            "for Avro give --schema-registry (Protobuf cannot be read), or pass over it with "
            "{skip_bad}",
        )

    def _cell(self, message: Message, name: str) -> int | bytes | None:
        if name == TIMESTAMP:
            kind, ms = message.timestamp()
            return None if kind == TIMESTAMP_NOT_AVAILABLE or ms < 0 else ms
        key = self._text(message.key(), is_value=False)
        if name == KEY or key is None:
            return key
        with suppress(LookupError, TypeError, ValueError, msgspec.MsgspecError):
            found = msgspec.json.decode(key)
            for field in name.split(".")[2:]:
                found = found[field]
            if found is not None:
                return found.encode() if isinstance(found, str) else msgspec.json.encode(found)
        return None


def _type_of(name: str) -> pa.DataType:
    return pa.timestamp("ms", "UTC") if name == TIMESTAMP else pa.large_binary()


def _position(error: ReadError) -> int:
    return error.position or 0


def _located(error: ReadError, messages: Sequence[Message]) -> ReadError:
    at = "" if error.position is None else f", offset {messages[error.position].offset()}"
    return ReadError(f"partition {messages[0].partition()}{at}: {error.cause}", error.fix)
