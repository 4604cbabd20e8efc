"""What queries return, and its JSON form."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Generic, Literal, TypeVar

Sign = Literal["any", "positive", "negative"]


@dataclass(frozen=True, slots=True, eq=False)
class Item:
    """A key with its estimated total, and an interval that holds the true one.

    `key` is an `int` for integer keys and otherwise a `str`. Text keys carry their `fingerprint`,
    and `key` is `None` if the name is no longer kept. Totals are `int` when `decimals=0`.
    """

    key: int | str | None
    estimate: float
    lower: float
    upper: float
    fingerprint: int | None = None

    def __eq__(self, other: object) -> bool:
        """A fingerprint counts only where the name is gone, since only then does JSON carry it."""
        if not isinstance(other, Item):
            return NotImplemented
        return self.key == other.key and self.as_json() == other.as_json()

    def __hash__(self) -> int:
        return hash((self.key, self.estimate))

    def as_json(self) -> dict[str, Any]:
        """Keys are strings here, because browsers round integers above 2^53."""
        fields: dict[str, Any] = {
            "key": None if self.key is None else str(self.key),
            "estimate": self.estimate,
            "lower": self.lower,
            "upper": self.upper,
        }
        if self.key is None:
            fields["fingerprint"] = f"{self.fingerprint:016x}"
        return fields


ItemT = TypeVar("ItemT", bound=Item)


class Top(list[ItemT], Generic[ItemT]):
    """Items by falling magnitude, and how far to trust the list.

    `refined` is false for plain Algorithm 1. Keys whose totals are within `noise` of zero may be
    missing. `warning` is set when that keeps the sketch from separating the top that was asked for.
    """

    def __init__(
        self,
        items: Iterable[ItemT] = (),
        *,
        refined: bool = True,
        noise: float = 0,
        warning: str | None = None,
    ) -> None:
        super().__init__(items)
        self.refined = refined
        self.noise = noise
        self.warning = warning

    def as_json(self) -> dict[str, Any]:
        """The answer of the `top` route."""
        return {
            "items": [item.as_json() for item in self],
            "refined": self.refined,
            "noise": self.noise,
            "warning": self.warning,
        }
