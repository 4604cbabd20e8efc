"""What queries return, with its JSON form and its columns."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, fields
from datetime import datetime
from decimal import Decimal
from types import MappingProxyType, SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Literal, NewType, Self, TypeVar

from sketch.answer import Answer
from sketch.tables import Columns, Layout, places_of

Sign = Literal["any", "positive", "negative"]
# How `as_json` writes an amount that has decimals.
AmountWriter = Callable[[Decimal], object]

if TYPE_CHECKING:
    Fingerprint = int
else:
    # Polars reads a dataclass's annotations, and takes `int` to mean 63 bits and a sign.
    Fingerprint = NewType("Fingerprint", int)

_WARNED_GROUPS = 3


class Amounts:
    """An answer whose amounts are floats to compute with, and are also kept exactly."""

    _AMOUNTS: ClassVar[tuple[str, ...]] = "estimate", "lower", "upper"
    _decimals: Mapping[str, Decimal] = MappingProxyType({})

    @property
    def exact(self) -> SimpleNamespace:
        """The same amounts as `Decimal`s with the sketch's places, such as `exact.estimate`."""
        amounts = self.as_counted().items()
        return SimpleNamespace(**{name: n if n is None else Decimal(str(n)) for name, n in amounts})

    def as_counted(self) -> dict[str, Any]:
        """The amounts by name, as another answer takes them: `int`s, or else `Decimal`s."""
        return self._amounts_as_json(Decimal)

    def _keep_exactly(self) -> None:
        """Turn the amounts that were given as `Decimal`s into floats, and remember them."""
        decimals = {name: n for name in self._AMOUNTS if type(n := getattr(self, name)) is Decimal}
        for name, amount in decimals.items():
            object.__setattr__(self, name, float(amount))
        if decimals:
            vars(self)["_decimals"] = decimals

    def _amounts_as_json(self, write: AmountWriter) -> dict[str, Any]:
        return {
            name: write(self._decimals[name]) if name in self._decimals else getattr(self, name)
            for name in self._AMOUNTS
        }


@dataclass(frozen=True, eq=False)
class Record(Amounts):
    """The base of the dataclasses with amounts. The exact ones are no field, so `asdict` is JSON.

    Version 1 pickled the fields by position, so the exact amounts follow them.
    """

    def __post_init__(self) -> None:
        self._keep_exactly()

    def __getstate__(self) -> list[Any]:
        return [*(getattr(self, field.name) for field in fields(self)), dict(self._decimals)]

    def __setstate__(self, state: list[Any]) -> None:
        names = [*(field.name for field in fields(self)), "_decimals"]
        vars(self).update(zip(names, state, strict=False))


@dataclass(frozen=True, eq=False)
class Item(Record):
    """A key with its estimated total, and an interval that holds the true one.

    `key` is an `int` for integer keys and otherwise a `str`. Text keys carry their `fingerprint`,
    and `key` is `None` if the name is no longer kept. Totals are `int` when `decimals=0`, and
    otherwise the nearest `float`; `exact` has them as `Decimal`s.
    """

    key: int | str | None
    estimate: float
    lower: float
    upper: float
    fingerprint: Fingerprint | None = None

    def __eq__(self, other: object) -> bool:
        """A fingerprint counts only where the name is gone, since only then does JSON carry it."""
        if not isinstance(other, Item):
            return NotImplemented
        return self.key == other.key and self.as_json() == other.as_json()

    def __hash__(self) -> int:
        return hash((self.key, self.estimate))

    def as_json(self, write: AmountWriter = float) -> dict[str, Any]:
        """Keys are strings here, because browsers round integers above 2^53."""
        key = None if self.key is None else str(self.key)
        unnamed = {"fingerprint": f"{self.fingerprint:016x}"} if key is None else {}
        return {"key": key, **self._amounts_as_json(write), **unnamed}

    def _named(self, name: str) -> Self:
        twin = copy(self)
        vars(twin)["key"] = name
        return twin


ItemT = TypeVar("ItemT", bound=Item)
RecordT = TypeVar("RecordT", bound=Record)


class Top(list[ItemT], Amounts, Answer, Generic[ItemT]):
    """Items by falling magnitude, and how far to trust the list.

    Attributes:
        refined: False for plain Algorithm 1.
        noise: Keys whose totals are within this of zero may be missing.
        warning: Set when the list is likely to be missing keys heavier than some of its own.
        total: The sum of all deltas, listed or not. A `scan` sketch may not know it.
        omitted: How many more keys of the sign asked for there are, if the sketch knows them all.
        advice: Set when a name is missing, to say what to do about it.
    """

    _AMOUNTS = "noise", "total"

    def __init__(
        self,
        items: Iterable[ItemT] = (),
        *,
        refined: bool = True,
        noise: float | Decimal = 0,
        warning: str | None = None,
        total: float | Decimal | None = None,
        omitted: int | None = None,
        advice: str | None = None,
        notice: str | None = None,
    ) -> None:
        super().__init__(items)
        self.refined = refined
        self.warning = warning
        self.omitted = omitted
        self.advice = advice
        self.notice = notice
        vars(self).update(noise=noise, total=total)
        self._keep_exactly()

    noise: float
    total: float | None

    @property
    def complete(self) -> bool:
        """Whether the list is all there is: every other key of its sign has a total of zero."""
        return self.omitted == 0

    def shares(self) -> list[float] | None:
        """Each item's fraction of `total`, unless totals of both signs make that meaningless."""
        total = self.total
        if not total or any(item.estimate * total < 0 for item in self):
            return None
        # Keys of the other sign may be unlisted, and then those listed exceed the whole.
        least = sum(item.exact.lower if total > 0 else -item.exact.upper for item in self)
        return None if least > abs(self.exact.total) else [item.estimate / total for item in self]

    def as_json(self, write: AmountWriter = float) -> dict[str, Any]:
        """The answer of the `top` route."""
        amounts = self._amounts_as_json(write)
        return {
            "items": [item.as_json(write) for item in self],
            "total": amounts["total"],
            "complete": self.complete,
            "omitted": self.omitted,
            "refined": self.refined,
            "noise": amounts["noise"],
            "warning": self.warning,
            "advice": self.advice,
            **({"notice": self.notice} if self.notice else {}),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Version 1 pickled fewer attributes."""
        vars(self).update(vars(Top()) | state)

    def _table(self) -> tuple[Columns, Layout]:
        places = places_of(self.as_counted()["noise"])  # A half-life has more than the settings.
        return _key_table(self, self._layout._replace(decimals=max(self._layout.decimals, places)))

    def _warnings(self) -> list[str | None]:
        return [*super()._warnings(), self.advice]

    def _facts(self) -> list[str | None]:
        if self.omitted is None:
            extent: str | None = "Lighter keys may not be listed."
        elif self.omitted:
            extent = f"Listed {len(self):,} of {len(self) + self.omitted:,} keys."
        else:
            extent = "No key is left out." if self else None
        name = "Net change" if self.previous else "Total"
        return [extent, None if self.total is None else f"{name}: {self.exact.total:,f}."]


class GroupTops(dict[str, Top[ItemT]], Answer, Generic[ItemT]):
    """Each group's top by the group's name, from the largest magnitude of `total` down.

    Attributes:
        count: How many groups there are, listed or not. With a search, how many match it.
        next_offset: The `offset` that lists the groups after these, or None if there are none.
    """

    def __init__(
        self,
        tops: Iterable[tuple[str, Top[ItemT]]] = (),
        *,
        count: int = 0,
        next_offset: int | None = None,
    ) -> None:
        super().__init__(tops)
        self.count = count
        self.next_offset = next_offset

    def as_json(self, write: AmountWriter = float) -> dict[str, Any]:
        """The answer of the `groups` route."""
        remarks = {"warning": self.warning, "notice": self.notice}
        return {
            "groups": [{"group": group, **top.as_json(write)} for group, top in self.items()],
            "count": self.count,
            "next_offset": self.next_offset,
            **{name: text for name, text in remarks.items() if text},
        }

    def _table(self) -> tuple[Columns, Layout]:
        if self._layout.rows == "totals":
            totals = [top.as_counted()["total"] for top in self.values()]
            return {"group": list(self), "total": totals}, self._layout
        groups = [group for group, top in self.items() for _ in top]
        columns, layout = _key_table([item for top in self.values() for item in top], self._layout)
        return {"group": groups, **columns}, layout

    def _warnings(self) -> list[str | None]:
        warned = [f"Warning: {text}" for text in group_warnings(self, "their own tops have")]
        advice = dict.fromkeys(top.advice for top in self.values())
        return [*super()._warnings(), *warned, *advice]

    def _facts(self) -> list[str | None]:
        listed = f"Listed {len(self):,} of {self.count:,} groups."
        is_cut = self._layout.rows != "totals" and not all(top.complete for top in self.values())
        return [listed, "A group's lighter keys may not be listed." if is_cut else None]


class Estimates(list[RecordT], Answer, Generic[RecordT]):
    """The totals of the keys that were asked about, or those of each step of a history."""

    def __init__(
        self, totals: Iterable[RecordT] = (), notice: str | None = None, warning: str | None = None
    ) -> None:
        super().__init__(totals)
        self.notice = notice
        self.warning = warning

    def _table(self) -> tuple[Columns, Layout]:
        rows: Sequence[Any] = self
        if isinstance(rows[0], Item) if rows else self._layout.rows != "steps":
            return _key_table(rows, self._layout)
        spans = [row.span.as_json() for row in rows]
        times = {
            name: [datetime.fromisoformat(span[side]) for span in spans]
            for name, side in [("start", "from"), ("end", "to")]
        }
        layout = Layout("steps", zone=rows[0].span.zone) if rows else self._layout
        return times | amount_columns(rows, Item._AMOUNTS), layout


def amount_columns(rows: Sequence[Amounts], names: Sequence[str]) -> Columns:
    """A column of exact amounts for each of these names."""
    amounts = [row.as_counted() for row in rows]
    return {name: [row[name] for row in amounts] for name in names}


def group_warnings(tops: GroupTops[Any], others: str) -> list[str]:
    """The first few warnings of single groups. `others` says where the rest are to be found."""
    # A stale source's warning is repeated in every group, and is no group's own.
    own = {name: (top.warning or "").removeprefix(tops.warning or "") for name, top in tops.items()}
    warned = [f'group "{name}": {text.strip()}' for name, text in own.items() if text]
    if (more := len(warned) - _WARNED_GROUPS) > 0:
        groups = "1 more group" if more == 1 else f"{more:,} more groups"
        warned[_WARNED_GROUPS:] = [f"{others} such warnings for {groups}."]
    return warned


def _key_table(items: Sequence[Item], layout: Layout) -> tuple[Columns, Layout]:
    """The items decide where there are any, since an old pickle has no layout."""
    names = (*Item._AMOUNTS, "before", "after") if layout.rows == "changes" else Item._AMOUNTS
    if items:
        names = items[0]._AMOUNTS
        layout = layout._replace(integer_keys=isinstance(items[0].key, int))
    columns = {"key": [item.key for item in items], **amount_columns(items, names)}
    if not layout.integer_keys:  # As in JSON, so that the service's answer equals the library's.
        columns["fingerprint"] = [item.fingerprint if item.key is None else None for item in items]
    return columns, layout


OtherT = TypeVar("OtherT", bound=Item)


def relisted(top: Top[ItemT], items: Iterable[OtherT]) -> Top[OtherT]:
    """The same answer with other items, by falling magnitude and then by name."""

    def place(item: Item) -> tuple[Decimal, bool, str]:
        text = item.fingerprint is not None and item.key is not None
        return (
            item.exact.estimate.copy_abs().copy_negate(),
            item.key is None,
            str(item.key) if text else "",
        )

    other = Top(sorted(items, key=place))
    vars(other).update(vars(top))
    if all(item.key is not None for item in other):
        other.advice = None
    return other


def unnamed(top: Iterable[Item]) -> list[int]:
    """The fingerprints of the items that have no name."""
    return [item.fingerprint for item in top if item.key is None and item.fingerprint is not None]


def with_names(top: Top[ItemT], names: dict[int, str]) -> Top[ItemT]:
    """The same answer, with the names of these fingerprints filled in."""
    return relisted(
        top, (i._named(names[i.fingerprint]) if i.fingerprint in names else i for i in top)
    )
