"""The sketch that a source feeds, and the positions stored with it."""

import math
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, TypeVar

import msgspec

from app.readers import Chunk, Feed, ReadError, ReadLimits, ReadOptions
from app.sources.digests import digest
from app.sources.errors import GoneError, OversizedError, SourceError
from app.sources.progress import Progress
from sketch.client import (
    Client,
    ClientError,
    Description,
    Move,
    PositionError,
    Receipt,
    RefusedError,
)
from sketch.client.positions import LagUnit, State
from sketch.settings import Settings
from sketch.updates.times import now
from sketch.windows import AnySketch, Window

P = TypeVar("P", bound=msgspec.Struct)

#: A busy source gathers its input this long, and an idle one shows that it is alive this often.
GATHER_SECONDS, HEARTBEAT_SECONDS = 0.5, 10.0

_LARGEST_STEP, _SMALLEST_STEP = 2**21, 2**10
_NOTE_BYTES = 200
_TOO_LARGE = 413
# The options that decide which updates a record makes. The others say how it is formatted, and may
# have to change to get past a bad one.
_QUESTION = (
    "key",
    "by",
    "delta",
    "time",
    "where",
    "pattern",
    "prefix",
    "prefix6",
    "records",
    "keep_empty",
)


class Destination(Protocol):
    """A sketch that may not exist yet."""

    name: str

    def find(self) -> Description | None: ...

    def plan(self, found: Description | None) -> tuple[Settings, Mapping[str, Any] | None]:
        """The settings and window that it has, or is to have."""

    def options(self, window: Mapping[str, Any] | None) -> ReadOptions: ...

    def create(self, wanted: Mapping[str, Any]) -> Description: ...


class Copy(NamedTuple):
    """Updates that were sketched here, to be added in one step."""

    sketch: AnySketch
    receipt: Receipt


class _Stored(msgspec.Struct):
    """A position as the service stores it.

    `at` is the reader's *place* in its input. From the first record on, `question` is a digest of
    the options that decide which updates a record makes.
    """

    at: msgspec.Raw
    question: str | None = None


_STORED = msgspec.json.Decoder(_Stored)


class Target:
    """The sketch in the service.

    Every write moves a source on from where this process last saw it, or is refused.
    """

    settings: Settings
    options: ReadOptions
    _window: Mapping[str, Any] | None

    def __init__(
        self,
        client: Client,
        destination: Destination,
        limits: ReadLimits,
        progress: Progress,
    ) -> None:
        self.name, self.progress = destination.name, progress
        self.limits = limits
        #: About how many bytes of input go into one write.
        self.step_bytes = _LARGEST_STEP
        #: Whether a reader has got as far as asking for its position, and the moves made since.
        self.started, self.moves = False, 0
        self._client, self._destination = client, destination
        self._found: Description | None = None
        self._positions: dict[str, str | None] = {}
        self._moved: dict[str, float] = {}
        self._losses: dict[str, str] = {}

    def refresh(self) -> None:
        """Look the sketch up. A restore may have given it other settings."""
        self._found = self._client.describe(self.name) if self._found else self._destination.find()
        self.settings, self._window = self._destination.plan(self._found)
        self.options = self._destination.options(self._window)
        self._question = _question_of(self.options)

    @property
    def window(self) -> Window | None:
        return Window.from_dict(dict(self._window)) if self._window else None

    def feed(self, hint: str | None = None) -> Feed:
        return Feed(self.settings, self.options, self.limits, hint)

    def skip_future_times(self, chunk: Chunk) -> Chunk:
        """If bad rows are skipped, skip those whose times are too far ahead for the window too."""
        if not (
            self.options.skip_bad and chunk.batch.times is not None and (window := self.window)
        ):
            return chunk
        kept = chunk.batch.times <= now() + window.lead_ms
        if kept.all():
            return chunk
        error = chunk.first_error or ReadError("a time is in the future")
        skipped = chunk.skipped + int((~kept).sum())
        return replace(chunk, batch=chunk.batch.take(kept), skipped=skipped, first_error=error)

    def create(self) -> None:
        """Create the sketch. It is put off until a write, as a bad row may need other settings."""
        if self._found is None:
            self._found = self._destination.create(
                {**self.settings.as_dict(), **(self._window or {})}
            )

    def position(self, source: str, kind: type[P]) -> P | None:
        """Where `source` is; `None` if it is new."""
        if self._found is None:
            self.refresh()
        text = self._client.position(self.name, source) if self._found else None
        self.started = True
        if text is None and self._positions.get(source):
            raise GoneError(
                f'the sketch "{self.name}" no longer knows the source "{source}": it was removed, '
                "or the sketch was replaced. Run again to count from the start."
            )
        place = None if text is None else self._decode(source, text, kind)
        self._positions[source] = text
        self._moved.pop(source, None)
        return place

    def places(self, kind: type[P]) -> dict[str, P]:
        """Where every source of one kind is."""
        found = {}
        for each in self._client.sources(self.name) if self._found else ():
            with suppress(msgspec.MsgspecError):
                found[each.source] = msgspec.json.decode(
                    _STORED.decode(each.position).at, type=kind
                )
        return found

    def refusal_to_replace(self, source: str) -> str | None:
        """Why a new copy of `source` must not replace what the sketch holds, and what to do."""
        window, listed = self.window, self._client.sources(self.name)
        if window and window.clock == "arrival":
            harm = "put every row in the newest pane, as the window goes by arrival, not by --time"
        elif not any(each.source == source and each.only_writer for each in listed):
            harm = f'wipe out what others may have written to "{self.name}"'
        else:
            return None
        return f"A new copy would {harm}. Delete the sketch, and run this command again."

    def replacing(self, source: str, copy: Copy) -> Copy:
        """What to add so that the sketch holds `copy` in place of all that `source` has sent.

        The sketch is linear, so that is the copy minus the sketch as it is. Another writer's
        updates are refused if they came before this, and are kept if they come later.
        """
        old: Any = self._client.snapshot(self.name)
        if refusal := self.refusal_to_replace(source):
            raise SourceError(refusal)
        return copy._replace(sketch=copy.sketch - old)

    def is_due(self, source: str) -> bool:
        """Whether it is time for a move even if there is nothing to count."""
        return time.monotonic() - self._moved.get(source, -math.inf) >= HEARTBEAT_SECONDS

    def move(
        self,
        source: str,
        place: msgspec.Struct,
        load: Chunk | Copy | None,
        note: str,
        lag: int | None = None,
        unit: LagUnit = "bytes",
        state: State = "running",
    ) -> None:
        """Count `load`, which is all that lies before `place`. It is stored once this returns."""
        self.create()
        start = self._positions[source]
        asked = load is not None or (start is not None and _STORED.decode(start).question)
        stored = _Stored(msgspec.Raw(msgspec.json.encode(place)), self._question if asked else None)
        end = msgspec.json.encode(stored).decode()
        move = Move(
            source, start, end, _shortened(note), lag, unit, state, self._losses.get(source)
        )
        if isinstance(load, Chunk):
            load = self.skip_future_times(load)
        receipt = Receipt()
        if isinstance(load, Chunk) and len(load.batch):
            receipt = self._update(load, move)
        elif isinstance(load, Copy):
            self._client.merge(self.name, load.sketch, move=move)
            receipt = load.receipt
        else:
            self._client.move(self.name, move)
        self._positions[source], self._moved[source] = end, time.monotonic()
        self._losses.pop(source, None)
        self.moves += 1
        if isinstance(load, Chunk):
            self.progress.note_rows(load)
        self.progress.note_move(move, receipt)

    def release(self, source: str) -> None:
        """Stop reporting on `source`, which another reader has taken over."""
        self._moved.pop(source, None)
        self.progress.forget(source)

    def disown(self, source: str) -> None:
        """Forget `source`, which is another input's, so that a stop is not noted on it."""
        self._positions.pop(source, None)

    def note_loss(self, source: str, text: str) -> None:
        """Say that some input cannot be counted, and record that with the source's next move."""
        if self._losses.get(source) != _shortened(text):
            self._losses[source] = _shortened(text)
            self.progress.say(text)

    def note_stop(self, cause: str, client: Client | None = None) -> None:
        """Tell those who look at the sketch, and not at this process, that it is out of date.

        A signal's handler brings a `client` of its own, since the usual one may be in use.
        """
        note = _shortened(f"stopped: {cause}")
        with suppress(ClientError):
            for source, position in self._positions.items():
                if position is not None:
                    move = Move(source, position, position, note, state="stopped")
                    with suppress(PositionError):
                        (client or self._client).move(self.name, move)

    def note_finish(self) -> None:
        """The input has ended, so its sources are not stale however long they stay silent."""
        for each in self._client.sources(self.name) if self._found else ():
            loss = self._losses.get(each.source)
            if each.position == self._positions.get(each.source) and (
                each.state or each.stale or loss
            ):
                progress = None if each.stale else each.note, each.lag, each.lag_unit or "seconds"
                move = Move(each.source, each.position, each.position, *progress, loss=loss)
                with suppress(PositionError):  # Another reader has gone further.
                    self._client.move(self.name, move)

    def _update(self, chunk: Chunk, move: Move) -> Receipt:
        table = chunk.table
        columns = {f"{name}s": table[name] for name in table.column_names}
        try:
            return self._client.update(self.name, **columns, move=move)
        except RefusedError as error:
            if error.status != _TOO_LARGE or self.step_bytes <= _SMALLEST_STEP:
                raise
            self.step_bytes //= 4
            raise OversizedError from error

    def _decode(self, source: str, text: str, kind: type[P]) -> P:
        try:
            stored = _STORED.decode(text)
            place = msgspec.json.decode(stored.at, type=kind)
        except msgspec.MsgspecError:
            raise SourceError(
                f'the source "{source}" of "{self.name}" belongs to another kind of input, or to a '
                "later release; give this one a name of its own with --source."
            ) from None
        if stored.question not in (None, self._question):
            *flags, last = ("--" + name.replace("_", "-") for name in _QUESTION)
            raise SourceError(
                f'the source "{source}" of "{self.name}" was counted with another '
                f"{', '.join(flags)} or {last}; give the same flags as before, or count into a "
                "new sketch with another --name."
            )
        return place


def _question_of(options: ReadOptions) -> str:
    """Options that were not given are left out, so that a new one changes no old digest."""
    options, usual = replace(options, where=tuple(sorted(options.where))), ReadOptions()
    values = {name: getattr(options, name) for name in _QUESTION}
    return digest({name: value for name, value in values.items() if value != getattr(usual, name)})


def _shortened(note: str) -> str:
    return note.encode(errors="replace")[:_NOTE_BYTES].decode(errors="ignore")
