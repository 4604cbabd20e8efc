"""The shape of a window, and which updates it admits."""

from dataclasses import asdict, dataclass, fields, replace
from datetime import timedelta
from difflib import get_close_matches
from functools import cached_property
from numbers import Integral
from typing import Any, Literal, Self, get_args

import numpy as np

from sketch.arrays import Mask
from sketch.errors import MismatchError, SettingsError, UpdateError
from sketch.updates import times, zones
from sketch.updates.batch import Batch
from sketch.updates.containers import quote
from sketch.windows import retention
from sketch.windows.grid import Grid
from sketch.windows.retention import MAX_KEEP, MAX_PANE_MS, MIN_PANE_MS
from sketch.windows.tiers import Tier, Tiers

Clock = Literal["arrival", "event"]

_MAX_LEAD_MS = 3_600_000


@dataclass(frozen=True)
class Window:
    """`keep` panes of length `pane`, by default 60 of a minute, or else the tiers of `retention`.

    With a `zone`, days start at its midnight. "Now" is the wall clock if `clock` is "arrival", and
    the newest time seen if it is "event".
    """

    pane: str | timedelta | None = None
    keep: int | None = None
    clock: Clock = "arrival"
    zone: str | None = None
    retention: str | None = None

    def __post_init__(self) -> None:
        if self.clock not in get_args(Clock):
            raise self._refusal("clock", '"arrival" or "event"')
        if self.zone is not None:
            self._check_zone()
        if self.retention is None:
            [(grid, keep)] = self.tiers
            object.__setattr__(self, "pane", times.format_duration(grid.pane_ms))
            object.__setattr__(self, "keep", keep)
        elif self.pane is None and self.keep is None:
            object.__setattr__(self, "retention", retention.as_text(self.tiers))
        else:
            raise SettingsError(
                "retention takes the place of pane and keep; give either those, or a retention "
                'such as "1m:1d,1h:30d".'
            )

    @classmethod
    def from_dict(cls, values: object) -> Self:
        if not isinstance(values, dict):
            raise SettingsError(f'window is {quote(values)}; give, say, {{"pane": "1m"}}.')
        parts = [field.name for field in fields(cls)]
        for name in values:
            if name not in parts:
                raise SettingsError(
                    f"{quote(name)} is not part of a window; use {', '.join(parts)}."
                )
        return cls(**values)

    def as_dict(self) -> dict[str, Any]:
        """Only the settings that it has, so that an earlier release reads any that it knows."""
        return {name: value for name, value in asdict(self).items() if value is not None}

    def __getstate__(self) -> dict[str, Any]:
        return self.as_dict()

    @cached_property
    def tiers(self) -> Tiers:
        if self.retention is not None:
            return retention.parse(self.retention, self.zone)
        length = times.parse_duration("1m" if self.pane is None else self.pane)
        if length is None or not MIN_PANE_MS <= length <= MAX_PANE_MS:
            raise self._refusal("pane", 'a duration from 100ms to 366d, such as "1m" or "1d"')
        keep = 60 if self.keep is None else self.keep
        if not isinstance(keep, Integral) or isinstance(keep, bool) or not 1 <= keep <= MAX_KEEP:
            raise self._refusal("keep", f"a whole number from 1 to {MAX_KEEP}")
        if self.zone is not None and length % zones.DAY:
            raise self._refusal(
                "pane",
                'whole days, such as "1d", in a window with a zone; for shorter panes, give a '
                'retention such as "1h:7d,1d:365d"',
            )
        return Tiers([Tier(Grid(length, self.zone), int(keep))])

    @cached_property
    def grid(self) -> Grid:
        """The grid of the shortest panes."""
        return self.tiers.ticks

    @property
    def pane_ms(self) -> int:
        return self.grid.pane_ms

    @cached_property
    def lead_ms(self) -> int:
        """How far ahead of the wall clock a time may be. It could expire the finest tier first."""
        return min(self.tiers[0].keep * self.pane_ms // 10, _MAX_LEAD_MS)

    def index(self, ms: int) -> int:
        """The shortest pane that holds a time."""
        return self.grid.pane_at(ms)

    def admit(self, batch: Batch, wall_ms: int) -> Batch:
        """The batch with each update timed at the stamp of its pane, or `UpdateError`."""
        stamps, grid = batch.times, self.grid
        if self.clock == "arrival" and stamps is not None:
            raise UpdateError(
                "the updates have times, but the window goes by arrival; "
                'drop them, or create it with clock="event".'
            )
        if self.clock == "arrival" or len(batch) == 0:
            return batch.at(grid.stamp(wall_ms))
        if stamps is None:
            raise UpdateError('the window has clock="event"; give every update a time.')
        latest = int(stamps.max())
        if latest > wall_ms + self.lead_ms:
            ahead = np.flatnonzero(stamps > wall_ms + self.lead_ms)
            raise UpdateError(self.too_far_ahead(int(stamps[ahead[0]]), wall_ms), ahead)
        if self.index(int(stamps.min())) == self.index(latest):
            return batch.at(grid.stamp(latest))
        return replace(batch, times=grid.stamps(stamps))

    def late(self, batch: Batch, newest_pane: int | None) -> Mask:
        """Which updates are older than the oldest pane, once the batch has moved the clock."""
        if batch.times is None or len(batch) == 0:
            return np.zeros(len(batch), bool)
        newest = self.index(int(batch.times.max()))
        if newest_pane is not None:
            newest = max(newest, newest_pane)
        return batch.times < self.grid.start(self.tiers.kept(newest).start)

    def too_far_ahead(self, ms: int, wall_ms: int) -> str:
        return (
            f"time {times.iso(ms, self.zone)} is in the future: it is now "
            f"{times.iso(wall_ms, self.zone)}, and this window allows a lead of "
            f"{times.format_duration(self.lead_ms)}; check the sender's clock, zone and unit."
        )

    def require_same(self, other: "Window") -> None:
        """Raise `MismatchError`, naming the first setting that differs."""
        for name in ("retention", *asdict(self)):
            ours, theirs = getattr(self, name), getattr(other, name)
            if ours != theirs:
                raise MismatchError(
                    f"the windows differ in {name}: {ours!r} and {theirs!r}; "
                    "build both with the same window."
                )

    def _check_zone(self) -> None:
        if not isinstance(self.zone, str):
            raise self._refusal("zone", 'a name such as "America/New_York"')
        if not zones.known():
            raise SettingsError(
                "zone needs a time-zone database, and there is none; install tzdata."
            )
        if self.zone not in zones.known():
            [like, *_] = *get_close_matches(self.zone[:64], zones.known(), 1), "America/New_York"
            raise SettingsError(
                f"zone {quote(self.zone)} is not in the time-zone database; "
                f'give a name such as "{like}", or upgrade tzdata if the zone is new.'
            )

    def _refusal(self, name: str, wanted: str) -> SettingsError:
        return SettingsError(f"{name} is {quote(getattr(self, name))}; it must be {wanted}.")
