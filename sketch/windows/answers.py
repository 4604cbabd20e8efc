"""What the queries over time return, and its JSON form."""

from dataclasses import dataclass, field
from typing import Any

from sketch.items import AmountWriter, Item, Record
from sketch.windows.span import Span


@dataclass(frozen=True, eq=False)
class Change(Item):
    """A key whose `estimate` is how far its total moved between two ranges.

    `before` and `after` are estimated each from its own range, so `after − before` may differ a
    little from `estimate`, which the interval is about.
    """

    _AMOUNTS = (*Item._AMOUNTS, "before", "after")

    before: float = field(kw_only=True)
    after: float = field(kw_only=True)


@dataclass(frozen=True)
class PaneEstimate(Record):
    """A key's total within one pane, and an interval that holds the true one."""

    span: Span
    estimate: float
    lower: float
    upper: float

    def as_json(self, write: AmountWriter = float) -> dict[str, Any]:
        return self.span.as_json() | self._amounts_as_json(write)
