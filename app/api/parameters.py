"""The query parameters of each route. Unknown and repeated ones are refused."""

import re
from collections.abc import Hashable
from dataclasses import fields
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar, get_args, get_origin
from urllib.parse import parse_qs

from fastapi.exceptions import RequestValidationError
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    WithJsonSchema,
    create_model,
)

from app.api.problems import Problem
from app.readers import ReadOptions
from app.store.values import LagUnit, Move, SourceState
from sketch.items import Sign
from sketch.updates.times import parse_duration

MAX_OPERANDS = 256


def _flag(value: str | bool) -> bool:
    if (word := str(value).lower()) not in ("true", "false"):
        raise ValueError("it must be true or false")
    return word == "true"


def _seconds(value: str) -> float:
    """A number with no unit is seconds, as in `Cache-Control`. It may be zero, or any fraction."""
    if number := re.fullmatch(r"(\d+(?:\.\d+)?)(ms|s)?", value):
        return float(number[1]) / (1000 if number[2] == "ms" else 1)
    if milliseconds := parse_duration(value):
        return milliseconds / 1000
    raise ValueError("it must be a duration, such as 5s or 500ms")


Flag = Annotated[bool, BeforeValidator(_flag)]
Seconds = Annotated[float, BeforeValidator(_seconds), WithJsonSchema({"type": "string"})]


class Parameters(BaseModel):
    # FastAPI 0.115 hands over `from` by the name of its field.
    model_config = ConfigDict(frozen=True, populate_by_name=True)


class Range(Parameters):
    last: str | None = Field(None, description="Windowed: the latest stretch, such as `15m`.")
    start: str | None = Field(
        None, alias="from", description="Windowed: ISO 8601, or Unix seconds or milliseconds."
    )
    end: str | None = Field(None, alias="to", description="Windowed: the end, not included.")

    @property
    def bounds(self) -> dict[str, Any]:
        """The arguments of `WindowedSketch.span` that were given."""
        given = {"last": self.last, "start": self.start, "end": self.end}
        return {name: value for name, value in given.items() if value is not None}


class Question(Range):
    max_age: Seconds | None = Field(
        None,
        description="An answer up to this old will do, such as `5s`. Its `age` then says how old "
        "it is. If left out, the answer has every acknowledged write.",
        examples=["5s"],
    )

    @cached_property
    def memo(self) -> Hashable:
        """Equal for the queries that ask the same, however old an answer each would take."""
        return type(self), *self.model_dump(exclude={"max_age"}).values()


class Scope(Parameters):
    group: str | None = Field(None, description="Grouped: one group, and not all together.")
    field: str | None = Field(None, description="With fields: the one whose values are the keys.")
    where: str | None = Field(None, description="With fields: only within one, as `status=500`.")

    @property
    def scope(self) -> dict[str, Any]:
        """The arguments of a query that say which keys it is about."""
        return self.model_dump(include={"group", "field", "where", "prefix"})


class RankedScope(Scope):
    prefix: Literal["any"] | None = Field(
        None, description="With fields: list the field's subnets, each at the length that fits."
    )


class Ranking(Question):
    limit: int | None = Field(
        None, ge=1, le=2**31, description="Items to list; twice `k` if left out."
    )
    refine: Flag = Field(True, description="`false` runs the paper's Algorithm 1 alone.")
    sign: Sign = Field("any", description="List only totals of this sign.")


class DecayedRanking(Ranking):
    half_life: str | None = Field(
        None, description="Windowed: a pane this much older weighs half, such as `5m`."
    )


class TopQuery(RankedScope, DecayedRanking):
    pass


class ChangesQuery(RankedScope, Ranking):
    pass


class ExplainQuery(Question):
    limit: int | None = Field(None, ge=1, le=100, description="Causes to list; 10 if left out.")
    against: str | None = Field(
        None, description="Compare with the same range this much earlier, such as `1d`."
    )


class MetricsQuery(TopQuery):
    groups: int | None = Field(
        None, ge=0, le=1000, description="Grouped: the largest groups to show; 20 if left out."
    )


class GroupsQuery(DecayedRanking):
    limit: int | None = Field(
        None, ge=0, le=2**31, description="Items for each group; twice `k` if left out."
    )
    count: int = Field(1000, ge=1, le=10_000, description="The most groups on this page.")
    offset: int = Field(0, ge=0, le=2**32, description="The last page's `next_offset`.")
    search: str | None = Field(None, description="Text in a group's name, in either case.")
    changes: Flag = Field(False, description="Windowed: each group's changes, and not its top.")


class CombinationQuery(RankedScope, Ranking):
    add: tuple[str, ...] = Field(
        max_length=MAX_OPERANDS, description="A sketch to add; repeat it.", examples=[["orders"]]
    )
    subtract: tuple[str, ...] = Field(
        (), max_length=MAX_OPERANDS, description="A sketch to take away; repeat it."
    )


class EstimateQuery(Scope, Question):
    key: tuple[str, ...] = Field(description="A key; repeat it.", examples=[["7", "42"]])


class HistoryQuery(Scope, Question):
    key: str | None = Field(None, description="If left out, all keys together.", examples=["7"])
    step: str | None = Field(None, description="Such as `1h`; by default, a pane that suits.")


class SourcesQuery(Parameters):
    source: str | None = Field(None, description="List only this one.")


class RemovalQuery(Parameters):
    source: str = Field(description="The source to remove.", examples=["till"])


class BackupQuery(Parameters):
    name: tuple[str, ...] = Field((), description="A sketch; repeat it, or leave it out for all.")
    skip_damaged: Flag = Field(False, description="Leave damaged sketches out, rather than fail.")


class RestoreQuery(Parameters):
    replace: Flag = Field(False, description="Overwrite the sketches that exist.")


class Moving(Parameters):
    source: str | None = Field(None, description="A source to move, together with this write.")
    start: str | None = Field(
        None, alias="from", description="Where the source must be; left out for a new one."
    )
    end: str | None = Field(None, alias="to", description="Where the source is afterwards.")
    note: str | None = Field(None, description="The source's progress, for people.")
    lag: float | None = Field(None, description="How far the source is behind its input's end.")
    lag_unit: LagUnit = "seconds"
    state: SourceState | None = Field(
        None, description="Left out for a source that has finished, and so cannot be stale."
    )
    loss: str | None = Field(None, description="Input that the source has lost, to be recorded.")

    @cached_property
    def move(self) -> Move | None:
        if self.source is not None and self.end is not None:
            progress = self.note, self.lag, self.lag_unit, self.state, self.loss
            return Move(self.source, self.start, self.end, *progress)
        given = self.source, self.start, self.end, self.note, self.lag, self.state, self.loss
        if all(value is None for value in given):
            return None
        missing = "source" if self.source is None else "to"
        raise Problem(422, f"a move needs a source and a new position; add ?{missing}=.")

    @property
    def step(self) -> tuple[str | None, ...]:
        """What an idempotency key vouches for. A retry may bring a fresher note and lag."""
        return (self.source, self.start, self.end) if self.move else ()


class MergeQuery(Moving):
    subtract: Flag = Field(False, description="Take the snapshot away.")


def _reading_options() -> dict[str, Any]:
    """A parameter for each field of `ReadOptions` that has a description."""
    found = {}
    for option in fields(ReadOptions):
        if not option.metadata:
            continue
        kind: Any = option.type
        if choices := option.metadata["choices"]:
            kind = Literal[choices]
        elif bool in (kind, *get_args(kind)):
            kind = Flag
        elif get_origin(kind) is not tuple and str in get_args(kind):
            kind = str  # A URL cannot tell a column's number from its name.
        field = Field(option.default, description=option.metadata["description"])
        found[option.name] = kind | None if option.default is None else kind, field
    return found


if TYPE_CHECKING:
    _ReadingOptions = Parameters
else:
    _ReadingOptions = create_model("ReadingOptions", __base__=Parameters, **_reading_options())


class ReadQuery(_ReadingOptions):
    @cached_property
    def given(self) -> dict[str, Any]:
        return self.model_dump(include=set(ReadQuery.model_fields), exclude_defaults=True)

    @cached_property
    def options(self) -> ReadOptions:
        return ReadOptions(**self.given)

    @cached_property
    def timed_options(self) -> ReadOptions:
        return ReadOptions(**self.given, needs_time=True)


class UpdatesQuery(Moving, ReadQuery):
    summed: int | None = Field(
        None, ge=1, le=2**32, description="The number of updates that the body's rows are sums of."
    )


Q = TypeVar("Q", bound=Parameters)


def check(model: type[Parameters], query_string: bytes) -> dict[str, object]:
    """The arguments. Refuses what `Query()` lets pass: unknown and repeated names, broken UTF-8."""
    try:
        given = parse_qs(query_string.decode(), keep_blank_values=True, errors="strict")
    except UnicodeError:
        raise Problem(422, "the query is not UTF-8; percent-encode UTF-8 bytes.") from None
    known = {field.alias or name: field for name, field in model.model_fields.items()}
    lists = [name for name in known if get_origin(known[name].annotation) is tuple]
    for name, values in given.items():
        if name not in known:
            fix = f"use {', '.join(known)}" if known else "it takes none"
            raise Problem(422, f"{name!r:.40} is not a query parameter of this route; {fix}.")
        if len(values) > 1 and name not in lists:
            raise Problem(
                422, f"query parameter {name} is given {len(values)} times; give it once."
            )
    return {name: values if name in lists else values[0] for name, values in given.items()}


@lru_cache(maxsize=128)
def remembered(model: type[Q], query_string: bytes) -> Q:
    """In place of `Query()` for the busiest routes, whose clients repeat their URLs."""
    try:
        return model.model_validate(check(model, query_string))
    except ValidationError as error:
        raise RequestValidationError(error.errors()) from None
