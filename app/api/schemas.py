"""The shapes of bodies and answers, for the OpenAPI document. No request passes through them."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from sketch.matrices.planning import Plan
from sketch.settings import MAX_DECIMALS, KeyType, Scheme
from sketch.settings import Settings as LibrarySettings

_DEFAULT = LibrarySettings()


class Shape(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Window(Shape):
    pane: str = Field("1m", description="The length of a pane.")
    keep: int = Field(60, ge=1, description="The panes to keep.")
    clock: Literal["arrival", "event"] = "arrival"


class Settings(Shape):
    k: int = Field(_DEFAULT.k, ge=1, description="The heavy keys to find; `top` lists up to 2k.")
    epsilon: float = Field(_DEFAULT.epsilon, gt=0, le=1, description="Smaller is more exact.")
    confidence: float = Field(_DEFAULT.confidence, ge=2 / 3, lt=1)
    key_type: KeyType = _DEFAULT.key_type
    universe: int = Field(_DEFAULT.universe, ge=1, description="Integer keys lie below this.")
    decimals: int = Field(0, ge=0, le=MAX_DECIMALS, description="Places kept of each delta.")
    scheme: Scheme = _DEFAULT.scheme
    memory: int | str | None = Field(None, description="Size by this budget: bytes or `4MiB`.")
    seed: int = Field(_DEFAULT.seed, ge=0)
    name_memory: int | str = Field(_DEFAULT.name_memory, description="Room for text keys' names.")
    shards: int = Field(1, ge=1, description="Logs to spread over a Redis Cluster.")
    window: Window | None = None


class Cost(Shape):
    plan: Plan
    nbytes: int = Field(description="The counters of the sketch, or of one pane.")


class Description(Cost):
    name: str
    settings: Settings
    updates: int | None
    damage: str = Field("", description="Given, with `updates` null, if stored data is lost.")


class Unreadable(Shape):
    name: str
    damage: str


class Listing(Shape):
    sketches: list[Description]
    unreadable: list[Unreadable] = Field([], description="Sketches whose settings are damaged.")


class Receipt(Shape):
    accepted: int
    late: int = Field(0, description="Windowed: updates older than the oldest pane.")
    skipped: int = Field(0, description="With `skip_bad`: the rows left out.")


class Range(Shape):
    start: str | None = Field(alias="from")
    end: str | None = Field(alias="to")


class Interval(Shape):
    estimate: float
    lower: float
    upper: float


class Item(Interval):
    key: str | None = Field(description="Null for a text key whose name is no longer kept.")
    fingerprint: str = Field("", description="Given when `key` is null.")


class Estimates(Shape):
    items: list[Item]
    range: Range | None = Field(None, description="Windowed: the whole panes covered.")


class Trust(Shape):
    refined: bool
    noise: float = Field(description="Keys whose totals are within this of zero may be missing.")
    warning: str | None = Field(description="Set when the stream is too flat for this sketch.")


class Top(Trust, Estimates):
    pass


class Change(Item):
    before: float
    after: float


class Changes(Trust):
    items: list[Change]
    range: Range
    previous: Range


class Pane(Interval, Range):
    pass


class History(Shape):
    key: str
    panes: list[Pane]
    range: Range


class Preview(Shape):
    format: str
    columns: list[str]
    rows: list[list[str]]


class Status(Shape):
    status: Literal["ok"]


class Problem(Shape):
    type: str
    title: str
    status: int
    detail: str = Field(description="The cause, the place and the mend.")
    position: int = Field(0, description="The bad update, counted from 0.")
    line: int = Field(0, description="The bad line, counted from 1.")
    accepted: int = Field(0, description="Stream: the updates committed before the error.")
    late: int = Field(0, description="Stream: as in its answer.")
    skipped: int = Field(0, description="Stream: as in its answer.")
    uncertain: int = Field(0, description="Stream: further updates, committed all or not at all.")


class Update(BaseModel):
    key: int | str = Field(description="`index` is accepted for `key`.")
    delta: float | str = 1
    time: float | str | None = Field(None, description="For an event clock.")


class Rows(BaseModel):
    updates: list[Update]


class Columns(BaseModel):
    keys: list[int | str]
    deltas: list[float | str] = []
    times: list[float | str] = []


def ref(model: type[BaseModel]) -> dict[str, Any]:
    return {"$ref": f"#/components/schemas/{model.__name__}"}


def _examples(**values: object) -> dict[str, Any]:
    return {name: {"value": value} for name, value in values.items()}


_BINARY = {"schema": {"type": "string", "format": "binary"}}
SNAPSHOT_TYPE = "application/octet-stream"
SNAPSHOT_BODY = {SNAPSHOT_TYPE: _BINARY}
SETTINGS_BODY = {
    "application/json": {
        "schema": ref(Settings),
        "examples": _examples(
            integers={"k": 10},
            text={"k": 100, "key_type": "text", "memory": "4MiB"},
            windowed={"k": 10, "window": {"pane": "1m", "keep": 60, "clock": "arrival"}},
        ),
    }
}
LINES_BODY = {
    "text/csv": {"schema": {"type": "string"}, "example": "key,delta\n7,5\n42,3\n7,-4\n"},
    "application/x-ndjson": {
        "schema": {"type": "string", "format": "binary", "description": "An `Update` a line."}
    },
}
UPDATES_BODY = {
    "application/json": {
        "schema": {
            "anyOf": [ref(Rows), ref(Columns), ref(Update), {"type": "array", "items": ref(Update)}]
        },
        "examples": _examples(
            rows={"updates": [{"key": 7, "delta": 5}, {"key": 42, "delta": 3}]},
            columns={"keys": [7, 42], "deltas": [5, 3]},
            deletion={"key": 7, "delta": -4},
        ),
    },
    **LINES_BODY,
    "application/vnd.apache.arrow.stream": _BINARY,
    "application/vnd.apache.parquet": _BINARY,
}
