"""What goes into the store's methods, and what comes out."""

from dataclasses import dataclass
from typing import Any, Self

from sketch.errors import SettingsError
from sketch.settings import Settings
from sketch.windows import Window

MAX_SHARDS = 256


@dataclass(frozen=True)
class Spec:
    """All that is fixed when a sketch is created."""

    settings: Settings
    shards: int = 1
    window: Window | None = None

    def __post_init__(self) -> None:
        if type(self.shards) is not int or not 1 <= self.shards <= MAX_SHARDS:
            raise SettingsError(
                f"shards is {self.shards!r:.40}; it must be a whole number from 1 to {MAX_SHARDS}."
            )

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> Self:
        """The inverse of `as_dict`."""
        settings = dict(values)
        shards, window = settings.pop("shards", 1), settings.pop("window", None)
        return cls(
            Settings.from_dict(settings),
            shards,
            None if window is None else Window.from_dict(window),
        )

    def as_dict(self) -> dict[str, Any]:
        """The library's settings, with `shards` and `window` beside them."""
        window = self.window.as_dict() if self.window else None
        return self.settings.as_dict() | {"shards": self.shards, "window": window}


@dataclass(frozen=True, slots=True)
class Idempotency:
    """A client's name for one write, and a digest of all that the write asks for."""

    key: str
    digest: bytes


@dataclass(frozen=True, slots=True)
class Receipt:
    """An acknowledgement. If `replayed`, the counts are those of the first attempt."""

    accepted: int
    late: int = 0
    replayed: bool = False


@dataclass(frozen=True)
class Description:
    """A damaged sketch is still described: `damage` says what is wrong, and `updates` is `None`."""

    name: str
    spec: Spec
    updates: int | None
    damage: str | None = None


@dataclass(frozen=True)
class SketchHealth:
    """Sums over the shards, and the age of the oldest checkpoint. Zeros if `damaged`."""

    name: str
    updates: int
    backlog_bytes: int
    checkpoint_age_seconds: float
    damaged: bool = False
