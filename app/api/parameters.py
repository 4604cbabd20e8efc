"""The query parameters of each route. Unknown and repeated ones are refused."""

from functools import cached_property, lru_cache
from typing import Annotated, Any, Literal, TypeVar, get_origin
from urllib.parse import parse_qs

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from app.api.problems import Problem
from app.readers import ReadOptions
from sketch.items import Sign

MAX_OPERANDS = 256


def _flag(value: str) -> bool:
    if value.lower() not in ("true", "false"):
        raise ValueError("it must be true or false")
    return value.lower() == "true"


Flag = Annotated[bool, BeforeValidator(_flag)]


class Query(BaseModel):
    """No parameters. Queries are hashable, so one can name its own memoised answer."""

    model_config = ConfigDict(frozen=True)


class Range(Query):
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


class Ranking(Range):
    limit: int | None = Field(None, ge=1, le=2**31, description="Items to list; 2k if left out.")
    refine: Flag = Field(True, description="`false` runs the paper's Algorithm 1 alone.")
    sign: Sign = Field("any", description="List only totals of this sign.")


class TopQuery(Ranking):
    half_life: str | None = Field(
        None, description="Windowed: a pane this much older weighs half, such as `5m`."
    )


class CombinationQuery(Ranking):
    add: tuple[str, ...] = Field(
        max_length=MAX_OPERANDS, description="A sketch to add; repeat it.", examples=[["orders"]]
    )
    subtract: tuple[str, ...] = Field(
        (), max_length=MAX_OPERANDS, description="A sketch to take away; repeat it."
    )


class EstimateQuery(Range):
    key: tuple[str, ...] = Field(description="A key; repeat it.", examples=[["7", "42"]])


class HistoryQuery(Range):
    key: str = Field(description="The key.", examples=["7"])


class MergeQuery(Query):
    subtract: Flag = Field(False, description="Take the snapshot away.")


class ReadQuery(Query):
    key: str | None = Field(None, description="The column of keys: a name, or a number from 1.")
    delta: str | None = Field(None, description="The column of deltas.")
    time: str | None = Field(None, description="The column of event times.")
    format: Literal["json", "ndjson", "csv", "tsv", "lines", "arrow", "parquet"] | None = Field(
        None, description="Detected if left out."
    )
    encoding: str | None = Field(None, description="The text encoding, such as `cp1252`.")
    delimiter: str | None = Field(None, description="What separates CSV fields.")
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark.")
    header: Flag | None = Field(None, description="Whether the first row names the columns.")
    date_order: Literal["dmy", "mdy"] | None = Field(None, description="For `01/02/2024`.")
    skip_bad: Flag = Field(False, description="Skip and count bad rows.")

    @cached_property
    def given(self) -> dict[str, Any]:
        return self.model_dump(exclude_defaults=True)

    @cached_property
    def options(self) -> ReadOptions:
        return ReadOptions(**self.given)

    @cached_property
    def timed_options(self) -> ReadOptions:
        return ReadOptions(**self.given, needs_time=True)


Q = TypeVar("Q", bound=Query)


@lru_cache(maxsize=128)
def parse(model: type[Q], query_string: bytes) -> Q:
    """Clients repeat their URLs, so most requests pay for a look-up and no validation."""
    try:
        given = parse_qs(query_string.decode(), keep_blank_values=True, errors="strict")
    except UnicodeError:
        raise Problem(422, "the query is not UTF-8; percent-encode UTF-8 bytes.") from None
    fields = {field.alias or name: field for name, field in model.model_fields.items()}
    arguments: dict[str, object] = {}
    for name, values in given.items():
        if name not in fields:
            mend = f"use {', '.join(fields)}" if fields else "it takes none"
            raise Problem(422, f"{name!r:.40} is not a query parameter of this route; {mend}.")
        repeatable = get_origin(fields[name].annotation) is tuple
        if len(values) > 1 and not repeatable:
            raise Problem(
                422, f"query parameter {name} is given {len(values)} times; give it once."
            )
        arguments[name] = values if repeatable else values[0]
    try:
        return model.model_validate(arguments)
    except ValidationError as error:
        fault = error.errors()[0]
        name = str(fault["loc"][0])
        if fault["type"] == "missing":
            raise Problem(422, f"query parameter {name} is missing; add ?{name}=.") from None
        mend = fault["msg"].removeprefix("Value error, ").replace("Input should", "it must")
        raise Problem(422, f"query parameter {name} is {fault['input']!r:.40}; {mend}.") from None
