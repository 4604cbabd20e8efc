"""What `explain` returns, with its JSON form and its columns."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Literal

from sketch.answer import Answer
from sketch.items import Amounts, AmountWriter, Record, amount_columns
from sketch.tables import Columns, Layout, places_of

#: Whether there are causes, and if not, why: all changed alike, nothing stands out from chance, or
#: one of the two sides is empty.
Verdict = Literal["causes", "alike", "chance", "empty"]


@dataclass(frozen=True)
class Cause(Record):
    """The records that have all these `fields`, and how far their total moved.

    `estimate` is the change, and the interval is about that. With three or more fields, the amounts
    are those of the rarest pair among them. `where` is the rarest single one, as `top` takes it.
    """

    _AMOUNTS = "before", "after", "estimate", "lower", "upper"

    fields: dict[str, str]
    before: float
    after: float
    estimate: float
    lower: float
    upper: float
    where: str

    def as_json(self, write: AmountWriter = float) -> dict[str, Any]:
        return {"fields": self.fields, **self._amounts_as_json(write), "where": self.where}


class Explanation(Amounts, Answer):
    """Why a total moved from `before` to `after`.

    Attributes:
        causes: By falling magnitude of their change.
        verdict: `"causes"` if there are any. Otherwise `"alike"` if everything grew or shrank
            alike, `"chance"` if nothing stands out from chance, or `"empty"` if one side is.
        growth: The factor by which the traffic outside the causes grew.
        warning: Set when causes may be missing, or by the service when a live source is stale.
        notice: Set when the range was widened to whole panes, or was chosen as the largest jump.
    """

    _AMOUNTS = "before", "after"
    before: float
    after: float

    def __init__(
        self,
        causes: Iterable[Cause],
        before: float | Decimal,
        after: float | Decimal,
        verdict: Verdict,
        growth: float,
        warning: str | None = None,
    ) -> None:
        self.causes = list(causes)
        self.verdict = verdict
        self.growth = growth
        self.warning = warning
        vars(self).update(before=before, after=after)
        self._keep_exactly()

    @property
    def summary(self) -> str | None:
        """A sentence on what the causes do not say, if there is anything."""
        percent = f"{abs(self.growth - 1):.0%}"
        moved = "grew" if self.growth > 1 else "fell"
        if self.verdict == "empty":
            return "One side has nothing in it, so there is nothing to compare."
        if self.verdict == "chance":
            return "Nothing stands out from chance."
        if self.verdict == "alike":
            return f"Everything {moved} alike, by about {percent}; no cause stands out."
        return None if self.growth == 1 else f"Everything else {moved} by about {percent}."

    def as_json(self, write: AmountWriter = float) -> dict[str, Any]:
        """The answer of the `explain` route."""
        optional = {"notice": self.notice, "range": self.range, "previous": self.previous}
        return {
            "causes": [cause.as_json(write) for cause in self.causes],
            **self._amounts_as_json(write),
            "verdict": self.verdict,
            "growth": self.growth,
            "summary": self.summary,
            "warning": self.warning,
            **{name: value for name, value in optional.items() if value},
        }

    def __repr__(self) -> str:
        return f"<Explanation {self.before} → {self.after}: {self.causes or self.summary}>"

    def _table(self) -> tuple[Columns, Layout]:
        columns = {
            "cause": [described(cause) for cause in self.causes],
            **amount_columns(self.causes, ("estimate", "lower", "upper", "before", "after")),
        }
        return columns, Layout(decimals=places_of(self.as_counted()["after"]))

    def _facts(self) -> list[str | None]:
        totals = self.exact
        return [f"The total went from {totals.before:,f} to {totals.after:,f}.", self.summary]


def described(cause: Cause) -> str:
    """A cause on one line, such as `path=/login  status=500`."""
    return "  ".join(f"{field}={_quoted(value)}" for field, value in cause.fields.items())


def _quoted(value: str) -> str:
    """Quotes reveal emptiness, and keep a value with spaces from passing for further fields."""
    is_plain = value.split() == [value] and not value.startswith('"')
    return value if is_plain else json.dumps(value, ensure_ascii=False)
