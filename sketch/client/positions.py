"""Named sources, whose positions make an input count once however often it is read."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal, Self

from sketch.client.replies import Json

LagUnit = Literal["seconds", "bytes", "records"]


@dataclass(frozen=True)
class Move:
    """A source's step from `start` to `end`, made with a write or not at all.

    Positions are any text. `start` is `None` for a source that the sketch does not know yet.
    `note` and `lag` are only shown to people.
    """

    source: str
    start: str | None
    end: str
    note: str | None = None
    lag: float | None = None
    lag_unit: LagUnit = "seconds"

    def as_query(self) -> dict[str, object]:
        step = {"source": self.source, "from": self.start, "to": self.end}
        return step | {"note": self.note, "lag": self.lag, "lag_unit": self.lag_unit}


@dataclass(frozen=True)
class Source:
    """Where a source is, since when, and what its last move said of its progress."""

    source: str
    position: str
    moved_at: datetime
    note: str | None = None
    lag: float | None = None
    lag_unit: LagUnit | None = None

    @classmethod
    def from_json(cls, reply: Json) -> Self:
        lag = None if reply["lag"] is None else float(reply["lag"])
        progress = reply["note"], lag, reply["lag_unit"]
        moved_at = datetime.fromisoformat(reply["moved_at"])
        return cls(reply["source"], reply["position"], moved_at, *progress)
