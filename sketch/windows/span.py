"""Which panes a query covers."""

from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import Any, Self, TypeAlias

import numpy as np

from sketch.errors import QueryError, UpdateError
from sketch.updates import times, zones
from sketch.updates.containers import quote
from sketch.windows.grid import Grid
from sketch.windows.window import Window

Duration: TypeAlias = str | timedelta
Time: TypeAlias = str | float | date | np.datetime64


@dataclass(frozen=True)
class Span:
    """Whole panes, by index. `panes` is None while an event clock has seen no time.

    `widened` says that the range asked for starts or ends inside one of them.
    """

    panes: range | None
    pane_ms: int
    zone: str | None = None
    widened: bool = field(default=False, compare=False)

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
        grid, zone = window.grid, window.zone
        length = None if last is None else duration(last, "last")
        since, until = instant(start, "start (from)", zone), instant(end, "end (to)", zone)
        if since is not None and until is not None and since >= until:
            raise QueryError(
                f"the range starts at {times.iso(since, zone)} and ends at "
                f"{times.iso(until, zone)}; it excludes its end, which must come after its start."
            )
        if newest is None:
            return cls(None, *grid)
        first = low = newest + 1 - window.keep
        stop = high = newest + 1
        cuts_first = cuts_last = False
        if until is not None:
            stop = grid.pane_at(until - 1) + 1
            cuts_last = until < grid.start(stop) and stop <= high
        if length is not None:
            first = stop - (length + grid.pane_ms - 1) // grid.pane_ms
            cuts_first = length % grid.pane_ms > 0 and first >= low
        elif since is not None:
            first = grid.pane_at(since)
            cuts_first = since > grid.start(first) and first >= low
        first = min(max(first, low), high)
        panes = range(first, min(max(stop, first), high))
        return cls(panes, *grid, widened=bool(panes) and (cuts_first or cuts_last))

    @property
    def grid(self) -> Grid:
        return Grid(self.pane_ms, self.zone)

    @property
    def previous(self) -> Self:
        """The span of as many panes that ends where this one starts."""
        if self.panes is None:
            return self
        return type(self)(range(self.panes.start - len(self.panes), self.panes.start), *self.grid)

    @property
    def notice(self) -> str | None:
        """If the range was widened, a sentence that says to what, and how to avoid it."""
        if not self.widened:
            return None
        daily = self.zone is None and self.pane_ms % zones.DAY == 0
        return (
            f"the range was widened to whole panes of {times.format_duration(self.pane_ms)}, and "
            f"covers {self}; ask for whole panes, or create the window with shorter ones"
            + (', or with a zone such as "America/New_York" for local days.' if daily else ".")
        )

    def as_json(self) -> dict[str, str | None]:
        """The half-open range of times, in ISO 8601."""
        if self.panes is None:
            return {"from": None, "to": None}
        return {
            "from": times.iso(self.grid.start(self.panes.start), self.zone),
            "to": times.iso(self.grid.start(self.panes.stop), self.zone),
        }

    def __str__(self) -> str:
        return "{from} to {to}".format_map(self.as_json())

    def __getstate__(self) -> list[Any]:
        """By position, as version 1 pickled its two fields."""
        later = [self.zone, self.widened]
        return [self.panes, self.pane_ms, *(later if any(later) else [])]

    def __setstate__(self, state: list[Any]) -> None:
        vars(self).update(vars(Span(*state)))


def duration(value: Duration, what: str) -> int:
    length = times.parse_duration(value)
    if length is None:
        raise QueryError(
            f"{what} {quote(value)} is not a duration; write it like 30s, 15m, 1h30m or 7d."
        )
    return length


def instant(value: Time | None, what: str, zone: str | None) -> int | None:
    if value is None:
        return None
    try:
        return int(times.encode([value], zone)[0])
    except UpdateError as error:
        raise QueryError(f"{what}: {error.reason}") from None
