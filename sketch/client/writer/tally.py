"""What became of a writer's updates, in numbers and in the log."""

import logging
import time
from collections import Counter
from dataclasses import dataclass

log = logging.getLogger("sketch.client")

REPORT_SECONDS = 10

_LOSSES = {
    "dropped": "were dropped",
    "late": "came too late",
    "uncertain": "may or may not have been counted",
}


@dataclass(frozen=True)
class WriterCounts:
    """Every update given to a writer in this process is in exactly one of these."""

    accepted: int = 0
    pending: int = 0
    dropped: int = 0
    late: int = 0
    uncertain: int = 0


class Tally:
    """Losses are summed between reports, so that a flood of them is not a flood in the log."""

    def __init__(self, name: str) -> None:
        self.counts: Counter[str] = Counter()
        self._name = name
        self._unreported: Counter[tuple[str, str]] = Counter()
        self._reasons: dict[tuple[str, str], str] = {}
        self._next_report = 0.0

    def add(self, fate: str, count: int, cause: str = "", reason: str = "") -> None:
        """There are few causes, and each is reported with its first `reason`."""
        self.counts[fate] += count
        if count and fate in _LOSSES:
            self._unreported[fate, cause] += count
            self._reasons.setdefault((fate, cause), reason)

    def take_reports(self, at_once: bool) -> list[str]:
        if not self._unreported or (not at_once and time.monotonic() < self._next_report):
            return []
        self._next_report = time.monotonic() + REPORT_SECONDS
        losses, reasons = self._unreported, self._reasons
        self._unreported, self._reasons = Counter(), {}
        return [
            f'{count:,} of the updates for "{self._name}" {_LOSSES[fate]}: {reasons[fate, cause]}'
            for (fate, cause), count in losses.items()
        ]
