"""Which panes a query covers."""

from dataclasses import dataclass
from datetime import date, timedelta
from typing import Self, TypeAlias

import numpy as np

from sketch.errors import QueryError, UpdateError
from sketch.updates import times
from sketch.updates.containers import quote
from sketch.windows.window import Window

Duration: TypeAlias = str | timedelta
Time: TypeAlias = str | float | date | np.datetime64


@dataclass(frozen=True, slots=True)
class Span:
    """Whole panes, by index. `panes` is None while an event clock has seen no time."""

    panes: range | None
    pane_ms: int

    @classmethod
    def covering(
        cls,
        window: Window,
        newest: int | None,
        last: Duration | None,
        start: Time | None,
        end: Time | None,
    ) -> Self:
        """The kept panes that overlap [start, end), or the `last` stretch up to `end` or now."""
        if last is not None and start is not None:
            raise QueryError("both last and a start (from) are given; choose one.")
        size = window.pane_ms
        count = window.keep if last is None else -(-duration(last, "last") // size)
        since, until = _instant(start, "start (from)"), _instant(end, "end (to)")
        if since is not None and until is not None and since >= until:
            raise QueryError(
                f"the range starts at {times.iso(since)} and ends at {times.iso(until)}; "
                "it excludes its end, which must come after its start."
            )
        if newest is None:
            return cls(None, size)
        stop = newest + 1 if until is None else -(-until // size)
        first = stop - count if last is not None else None if since is None else since // size
        low, high = newest + 1 - window.keep, newest + 1
        first = low if first is None else min(max(first, low), high)
        return cls(range(first, min(max(stop, first), high)), size)

    @property
    def previous(self) -> Self:
        """The equally long span that ends where this one starts."""
        if self.panes is None:
            return self
        return type(self)(range(self.panes.start - len(self.panes), self.panes.start), self.pane_ms)

    def as_json(self) -> dict[str, str | None]:
        """The half-open range of times, in ISO 8601."""
        if self.panes is None:
            return {"from": None, "to": None}
        return {
            "from": times.iso(self.panes.start * self.pane_ms),
            "to": times.iso(self.panes.stop * self.pane_ms),
        }

    def __str__(self) -> str:
        return "{from} to {to}".format_map(self.as_json())


def duration(value: Duration, what: str) -> int:
    length = times.parse_duration(value)
    if length is None:
        raise QueryError(
            f"{what} {quote(value)} is not a duration; write it like 30s, 15m, 1h30m or 7d."
        )
    return length


def _instant(value: Time | None, what: str) -> int | None:
    if value is None:
        return None
    try:
        return int(times.encode([value])[0])
    except UpdateError as error:
        raise QueryError(f"{what}: {error.reason}") from None
