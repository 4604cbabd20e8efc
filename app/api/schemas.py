"""The models of bodies and answers. A field that is not given is left out of an answer."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Annotated, Any, Literal

import msgspec
from pydantic import BaseModel, ConfigDict, Field, PlainSerializer, WithJsonSchema, model_validator

from app.store import Spec
from app.store.values import LagUnit, SourceState
from sketch.errors import SettingsError
from sketch.explanation import Verdict
from sketch.matrices.planning import Plan
from sketch.settings import MAX_DECIMALS, MAX_SPELL_BYTES, KeyType, Scheme
from sketch.settings import Settings as LibrarySettings

_DEFAULT = LibrarySettings()


def _every_digit(amount: int | Decimal) -> Any:
    return amount if isinstance(amount, int) else msgspec.Raw(f"{amount:f}")


# A JSON number with the sketch's places. A float would round it, and pydantic would quote it.
Number = Annotated[int | Decimal, PlainSerializer(_every_digit), WithJsonSchema({"type": "number"})]
Stale = Annotated[str | None, Field(description="Given when a live source is stale.")]


class Shape(BaseModel):
    model_config = ConfigDict(extra="forbid")

    @classmethod
    def encode(cls, answer: dict[str, Any]) -> bytes:
        """The JSON of an answer with amounts, which is made in a thread and may be kept."""
        checked = cls.model_validate(answer)
        return msgspec.json.encode(checked.model_dump(by_alias=True, exclude_unset=True))


class Window(Shape):
    pane: str = Field("1m", description="The length of a pane.")
    keep: int = Field(60, ge=1, description="The panes to keep.")
    clock: Literal["arrival", "event"] = "arrival"
    zone: str | None = Field(
        None, description="Days start at its midnight, as in `America/New_York`."
    )
    retention: str | None = Field(
        None, description="In place of `pane` and `keep`: several lengths, as in `1m:1d,1h:30d`."
    )


class Settings(Shape):
    k: int = Field(_DEFAULT.k, ge=1, description="The keys to find; `top` lists twice as many.")
    epsilon: float = Field(_DEFAULT.epsilon, gt=0, le=1, description="Smaller is more exact.")
    confidence: float = Field(_DEFAULT.confidence, ge=2 / 3, lt=1)
    key_type: KeyType = _DEFAULT.key_type
    universe: int = Field(_DEFAULT.universe, ge=1, description="Integer keys lie below this.")
    decimals: int = Field(0, ge=0, le=MAX_DECIMALS, description="Places kept of each delta.")
    scheme: Scheme = _DEFAULT.scheme
    memory: int | str | None = Field(None, description="Size by this budget: bytes or `4MiB`.")
    seed: int = Field(_DEFAULT.seed, ge=0)
    name_memory: int | str = Field(_DEFAULT.name_memory, description="Room for text keys' names.")
    spell_bytes: int = Field(
        0,
        ge=0,
        le=MAX_SPELL_BYTES,
        description="An exact answer names every text key up to this long. Left out if 0.",
    )
    grouped: bool = Field(False, description="Keep a top for each group. Left out if false.")
    group_memory: int | str = Field(
        _DEFAULT.group_memory, description="Grouped: a write past this size is refused."
    )
    fields: list[str] | str = Field(
        [], description="Count records with these columns, to explain changes. Left out if none."
    )
    shards: int = Field(1, ge=1, description="Logs to spread over a Redis Cluster.")
    window: Window | None = None

    @model_validator(mode="before")
    @classmethod
    def _as_the_library_reads_them(cls, values: dict[str, Any]) -> dict[str, Any]:
        """So that the library, the command and the service refuse in the same words."""
        for name in values:
            if name not in cls.model_fields:
                known = ", ".join(cls.model_fields)
                raise SettingsError(f"{name!r:.40} is not a setting; use {known}.")
        if not isinstance(values.get("window"), dict | None):
            raise SettingsError('window must be an object, such as {"pane": "1m", "keep": 60}.')
        return Spec.from_dict(values).as_dict()

    def to_spec(self) -> Spec:
        return Spec.from_dict(self.model_dump(exclude_unset=True))


class Cost(Shape):
    plan: Plan
    nbytes: int = Field(description="The counters of the sketch, one pane or one large group.")


class Forecast(Cost):
    panes: int = Field(0, description="Windowed: the panes of all lengths.")
    worker_bytes: int = Field(0, description="Windowed: the most that a shard takes in a worker.")
    redis_bytes: int = Field(0, description="Windowed: the most that its panes take in Redis.")


class Identity(Shape):
    name: str
    settings: Settings


class Description(Cost, Identity):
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
    skipped: int = Field(0, description="With `skip_bad`: the bad rows.")
    left_out: int = Field(0, description="With `where` or `totals`: the rows not asked for.")
    unmatched: int = Field(0, description="With `pattern`: the lines that it does not match.")
    warnings: list[str] = Field([], description="What may not have been read as it was meant.")
    late: int = Field(0, description="Windowed: updates older than the oldest pane.")


class Check(Receipt):
    first_error: str = Field("", description="With `skip_bad`: why the first bad row is bad.")
    earliest: str = Field("", description="With an event clock: the body's earliest time.")
    latest: str = Field("", description="Its latest time.")
    kept_from: str = Field("", description="Where the window would start afterwards.")


class Restored(Shape):
    restored: list[str]


class Ticket(Shape):
    ticket: str = Field(description="The sketch's generation, a dot, and Unix milliseconds.")


class Losses(Shape):
    count: int
    latest: str
    at: str = Field(description="The time of the latest.")


class Source(Shape):
    source: str
    position: str
    moved_at: str = Field(description="The time of its latest move.")
    note: str | None
    lag: float | None
    lag_unit: LagUnit | None
    state: SourceState | None
    stale: bool = Field(description="Whether it is stopped, recovering, or silent for a minute.")
    only_writer: bool = Field(description="Whether all that the sketch holds came from it.")
    losses: Losses | None = Field(description="Input that it could not count.")


class Sources(Shape):
    sources: list[Source]


class Range(Shape):
    start: str | None = Field(alias="from")
    end: str | None = Field(alias="to")


class Interval(Shape):
    estimate: Number
    lower: Number
    upper: Number


class Keyed(Shape):
    key: str | None = Field(description="Null for a text key whose name is no longer kept.")


class Item(Interval, Keyed):
    fingerprint: str = Field("", description="Given when `key` is null.")


class Answer(Shape):
    age: float = Field(
        0, description="Given with `max_age`: writes of the last this many seconds may be missing."
    )
    notice: str = Field("", description="Given when the range was widened to whole panes.")


class Estimates(Answer):
    items: list[Item]
    range: Range | None = Field(None, description="Windowed: the whole panes covered.")
    warning: Stale = None


class Top(Answer):
    items: Sequence[Item]
    total: Number | None = Field(description="The sum of all deltas. `scan` may not know it.")
    complete: bool = Field(description="Whether every other key of this sign has a total of zero.")
    omitted: int | None = Field(description="How many more keys there are, if that is known.")
    refined: bool
    noise: Number = Field(description="Keys whose totals are within this of zero may be missing.")
    warning: str | None = Field(
        description="Set when a live source is stale, or heavier keys are likely to be missing."
    )
    advice: str | None = Field(description="Set when a name is missing: what to do about it.")
    range: Range | None = Field(None, description="Windowed: the whole panes covered.")


class Change(Item):
    before: Number
    after: Number


class Changes(Top):
    items: Sequence[Change]
    range: Range
    previous: Range


class Named(Shape):
    group: str


class GroupTop(Top, Named):
    items: Sequence[Item | Change]


class Groups(Answer):
    groups: list[GroupTop] = Field(description="By the falling magnitude of their totals.")
    count: int = Field(description="The groups on all pages.")
    next_offset: int | None = Field(description="The `offset` of the next page, if there is one.")
    range: Range | None = Field(None, description="Windowed: the whole panes covered.")
    previous: Range | None = Field(None, description="With `changes`: the range before.")
    warning: Stale = None


class Pane(Interval, Range):
    pass


class Cause(Interval):
    fields: dict[str, str] = Field(description="The values that the cause's records all have.")
    before: Number
    after: Number
    where: str = Field(description="The rarest of the fields, as the parameter `where` takes it.")


class Explanation(Answer):
    causes: list[Cause] = Field(description="By the falling magnitude of their changes.")
    before: Number = Field(description="The total of the earlier range.")
    after: Number
    verdict: Verdict = Field(description="Whether there are causes, and if not, why.")
    growth: float = Field(description="The factor by which the traffic outside the causes grew.")
    summary: str | None = Field(description="A sentence on what the causes do not say.")
    warning: str | None = Field(
        description="Set when a live source is stale, or causes may be missing."
    )
    range: Range
    previous: Range


class History(Answer):
    key: str | None
    panes: list[Pane]
    range: Range
    warning: Stale = None


class Preview(Shape):
    format: str
    columns: list[str]
    rows: list[list[str]]


class Status(Shape):
    status: Literal["ok"]
