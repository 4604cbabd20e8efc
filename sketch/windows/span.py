"""Which panes a query covers."""

from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from sketch.errors import QueryError, UpdateError
from sketch.updates import times, zones
from sketch.updates.containers import quote
from sketch.windows.grid import Grid
from sketch.windows.tiers import Tiers
from sketch.windows.window import Window

Duration: TypeAlias = str | timedelta
Time: TypeAlias = str | float | date | np.datetime64


class Bounds(NamedTuple):
    """A range as it was asked for, in milliseconds: [since, until), or a `length` up to `until`."""

    length: int | None
    since: int | None
    until: int | None

    @classmethod
    def parse(
        cls,
        zone: str | None,
        last: Duration | None = None,
        start: Time | None = None,
        end: Time | None = None,
    ) -> Self:
        if last is not None and start is not None:
            raise QueryError("both last and a start (from) are given; choose one.")
        length = None if last is None else duration(last, "last")
        since, until = instant(start, "start (from)", zone), instant(end, "end (to)", zone)
        if since is not None and until is not None and since >= until:
            raise QueryError(
                f"the range starts at {times.iso(since, zone)} and ends at "
                f"{times.iso(until, zone)}; it excludes its end, which must come after its start."
            )
        return cls(length, since, until)

    def within(self, grid: Grid, kept: range) -> "Span":
        """Those of the `kept` panes that overlap the range. The last of them is the current one."""
        first, stop = low, high = kept.start, kept.stop
        splits_first = splits_last = False
        if self.until is not None:
            stop = grid.pane_at(self.until - 1) + 1
            splits_last = self.until < grid.start(stop) and stop <= high
        if self.length is not None:
            first = stop - (self.length + grid.pane_ms - 1) // grid.pane_ms
            splits_first = self.length % grid.pane_ms > 0 and first >= low
        elif self.since is not None:
            first = grid.pane_at(self.since)
            splits_first = self.since > grid.start(first) and first >= low
        cut = first < low or stop <= low
        first = min(max(first, low), high)
        panes = range(first, min(max(stop, first), high))
        return Span(panes, *grid, widened=bool(panes) and (splits_first or splits_last), cut=cut)


@dataclass(frozen=True)
class Span:
    """Whole panes of one length, by index. `panes` is None while an event clock has seen no time.

    `widened` says that the range asked for starts or ends inside a pane. That pane is `coarse_ms`
    long if the shorter ones had expired. `cut` says that the range reaches back beyond the window.
    """

    panes: range | None
    pane_ms: int
    zone: str | None = None
    widened: bool = field(default=False, compare=False)
    cut: bool = field(default=False, compare=False)
    coarse_ms: int | None = field(default=None, compare=False)

    @classmethod
    def covering(
        cls,
        window: Window,
        newest: int | None,
        last: Duration | None = None,
        start: Time | None = None,
        end: Time | None = None,
    ) -> "Span":
        """The kept panes that overlap [start, end), or the `last` stretch up to `end` or now."""
        bounds, tiers = Bounds.parse(window.zone, last, start, end), window.tiers
        if newest is None:
            return cls(None, *window.grid)
        span = bounds.within(window.grid, tiers.kept(newest))
        if not span.panes:
            return span
        ticks, level = tiers.widen(span.panes, newest)
        wide = replace(span, panes=ticks, widened=True, coarse_ms=tiers[level].grid.pane_ms)
        return span if wide.edges == span.edges else wide

    @classmethod
    def comparable(cls, window: Window, newest: int | None, **when: Any) -> "Span":
        """As `covering`, but in panes that are kept for the `previous` span too, if any are.

        If the range is whole panes of several tiers, the coarsest is taken, so that a local day is
        compared with the whole day before it. Otherwise it is the finest that will do.
        """
        bounds, tiers = Bounds.parse(window.zone, **when), window.tiers
        if newest is None:
            return cls(None, *window.grid)
        asked = bounds.within(window.grid, tiers.kept(newest))
        spans = map(bounds.within, (tier.grid for tier in tiers), tiers.rings(newest))
        usable = [
            span
            for span in spans
            if span.panes and not span.cut and span.previous.is_kept(tiers, newest)
        ]
        if whole := [span for span in usable if span.edges == asked.edges]:
            return replace(whole[-1], widened=asked.widened)
        return replace(usable[0], widened=True, coarse_ms=usable[0].pane_ms) if usable else asked

    @classmethod
    def between(cls, grid: Grid, start: int, end: int) -> Self:
        """The panes that overlap [start, end), in Unix milliseconds."""
        return cls(range(grid.pane_at(start), grid.pane_at(end - 1) + 1), *grid)

    def ticks(self, tiers: Tiers) -> range:
        """The same time in a window's shortest panes."""
        if self.panes is None:
            return range(0)
        level = [tier.grid for tier in tiers].index(self.grid)
        return range(*(tiers.first_tick(level, at) for at in (self.panes.start, self.panes.stop)))

    def is_kept(self, tiers: Tiers, newest: int) -> bool:
        """Whether kept panes make up just this span."""
        return tiers.tile(self.ticks(tiers), newest) is not None

    def tile(self, tiers: Tiers, newest: int | None, longest_ms: int | None = None) -> list[int]:
        """The fewest panes that make up the span, or `QueryError` if it has expired."""
        tile = [] if newest is None else tiers.tile(self.ticks(tiers), newest, longest_ms)
        if tile is None:
            raise QueryError(f"part of the range {self} has expired; ask for the span again.")
        return tile

    @property
    def edges(self) -> tuple[int, int] | None:
        """Where it starts and ends, in Unix milliseconds."""
        if self.panes is None:
            return None
        return self.grid.start(self.panes.start), self.grid.start(self.panes.stop)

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
        """If the span is not the range that was asked for: what it is, and how to avoid that."""
        if self.cut and not self.panes:
            return "the range ends before the oldest pane that the window keeps, so it is empty."
        cut = "reaches back beyond what the window keeps"
        if not self.widened:
            fix = "ask for a shorter range, or create a longer window"
            return f"the range {cut}, and covers only {self}; {fix}." if self.cut else None
        length = self.coarse_ms or self.pane_ms
        fix = (
            "create the window with a longer retention of shorter ones"
            if self.coarse_ms
            else "create the window with shorter ones"
        )
        if self.zone is None and length % zones.DAY == 0:
            fix += ', or with a zone such as "America/New_York" for local days'
        return (
            f"the range {f'{cut}, ' if self.cut else ''}was widened to whole panes of "
            f"{times.format_duration(length)}, and covers {self}; ask for whole panes, or {fix}."
        )

    def as_json(self) -> dict[str, str | None]:
        """The half-open range of times, in ISO 8601."""
        if self.edges is None:
            return {"from": None, "to": None}
        start, end = self.edges
        return {"from": times.iso(start, self.zone), "to": times.iso(end, self.zone)}

    def __str__(self) -> str:
        return "{from} to {to}".format_map(self.as_json())

    def __getstate__(self) -> list[Any]:
        """By position, as version 1 pickled its two fields."""
        later = [self.zone, self.widened, self.cut, self.coarse_ms]
        while later and not later[-1]:
            later.pop()
        return [self.panes, self.pane_ms, *later]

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
