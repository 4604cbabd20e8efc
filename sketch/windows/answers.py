"""What the queries over time return, and its JSON form."""

from dataclasses import dataclass, field
from typing import Any

from sketch.items import Item
from sketch.windows.span import Span


@dataclass(frozen=True, slots=True, eq=False)
class Change(Item):
    """A key whose `estimate` is how far its total moved between two ranges.

    `before` and `after` are estimated each from its own range, so `after − before` may differ a
    little from `estimate`, which the interval is about.
    """

    before: float = field(kw_only=True)
    after: float = field(kw_only=True)

    def as_json(self) -> dict[str, Any]:
        return Item.as_json(self) | {"before": self.before, "after": self.after}


@dataclass(frozen=True, slots=True)
class PaneEstimate:
    """A key's total within one pane, and an interval that holds the true one."""

    span: Span
    estimate: float
    lower: float
    upper: float

    def as_json(self) -> dict[str, Any]:
        totals = {"estimate": self.estimate, "lower": self.lower, "upper": self.upper}
        return self.span.as_json() | totals
