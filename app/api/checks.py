"""What would become of a file's rows in a sketch, found by reading them all and storing none."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from app.api.intake import Intake
from app.api.problems import as_parameter
from app.readers import Chunk, ReadError, ReadOptions
from sketch.arrays import Ints
from sketch.updates import times
from sketch.windows.window import Window


class Timeline:
    """Follows the event times of a file, as they would fill a window and move it on.

    `newest` is the latest time that the window has seen so far, in Unix milliseconds.
    """

    def __init__(self, window: Window, newest: int | None) -> None:
        self._window = window
        self._newest = newest
        self._now = times.now()
        self._ends: list[int] = []
        self._count = 0
        # For each tier, the number of times in each pane that it still keeps.
        self._panes: list[Counter[int]] = [Counter() for _ in window.tiers]

    def add(self, moments: Ints) -> tuple[int, ReadError | None]:
        """Return how many of the times are refused for being in the future, and why."""
        is_ahead = moments > self._now + self._window.lead_ms
        if not is_ahead.all():
            self._keep(moments[~is_ahead])
        if not is_ahead.any():
            return 0, None
        cause = self._window.too_far_ahead(int(moments[is_ahead][0]), self._now)
        return int(is_ahead.sum()), ReadError(cause)

    @property
    def late(self) -> int:
        """How many times are older than every pane, once all have moved the window on."""
        return self._count - max(panes.total() for panes in self._panes)

    def as_json(self) -> dict[str, str]:
        if self._newest is None or not self._ends:
            return {}
        window = self._window
        oldest = window.grid.start(window.tiers.kept(window.index(self._newest)).start)
        moments = {"earliest": min(self._ends), "latest": max(self._ends), "kept_from": oldest}
        return {name: times.iso(ms, window.zone) for name, ms in moments.items()}

    def _keep(self, moments: Ints) -> None:
        earliest, latest = int(moments.min()), int(moments.max())
        self._ends = [min([earliest, *self._ends]), max([latest, *self._ends])]
        self._newest = latest if self._newest is None else max(self._newest, latest)
        self._count += len(moments)
        tiers = self._window.tiers
        rings = tiers.rings(self._window.index(self._newest))
        for tier, ring, panes in zip(tiers, rings, self._panes, strict=True):
            for index in [index for index in panes if index not in ring]:
                del panes[index]
            indices = tier.grid.panes_at(moments)
            kept, counts = np.unique(indices[indices >= ring.start], return_counts=True)
            panes.update(dict(zip(kept.tolist(), counts.tolist(), strict=True)))


def check(
    chunks: Iterable[Chunk], options: ReadOptions, intake: Intake, timeline: Timeline | None
) -> dict[str, Any]:
    """The receipt that the chunks would get as one batch, with the first bad row and the times."""
    counts, first_error = intake.counts, None
    for chunk in chunks:
        ahead, refusal = 0, None
        if timeline and chunk.batch.times is not None:
            ahead, refusal = timeline.add(chunk.batch.times)
        if options.skip_bad:
            counts["skipped"] += chunk.skipped + ahead
        elif refusal:
            raise refusal
        counts["accepted"] += len(chunk.batch) - ahead
        first_error = first_error or chunk.first_error or refusal
        intake.note(chunk)
    if timeline:
        counts["late"] = timeline.late
        counts["accepted"] -= timeline.late
    found = intake.answer | (timeline.as_json() if timeline else {})
    return found | ({"first_error": first_error.describe(as_parameter)} if first_error else {})
