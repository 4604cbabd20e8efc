"""What each command was asked to do, as typed values.

A field holds the flag of the same name, or its default if the flag was not given. A field that is
itself a dataclass holds a group of flags. Flags that do not go together raise `UsageError`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, NamedTuple

from app.readers.options import ReadOptions
from sketch.items import Sign

STANDARD_STREAM = "-"

_SIZING = "k", "memory", "epsilon", "confidence", "scheme", "name_memory", "spell_bytes"
_IRREGULAR_FLAGS = {
    "k": "-k",
    "format": "--input-format",
    "start": "--from",
    "end": "--to",
    "grouped": "--by",
}

OutputFormat = Literal["table", "csv", "json"]


class UsageError(Exception):
    """A mistake in the command line, which ends the command with status 2."""


def given(group: Any) -> dict[str, Any]:
    """The flags of a group that differ from their defaults."""
    values = ((field, getattr(group, field.name)) for field in fields(group))
    return {field.name: value for field, value in values if value != field.default}


def flag(name: str) -> str:
    """The flag that sets a field."""
    return _IRREGULAR_FLAGS.get(name, "--" + name.replace("_", "-"))


@dataclass(frozen=True)
class Service:
    url: str | None = None
    token: str | None = None


@dataclass(frozen=True)
class WindowFlags:
    pane: str | None = None
    keep: int | None = None
    clock: Literal["arrival", "event"] | None = None
    zone: str | None = None
    retention: str | None = None


class Period(NamedTuple):
    """The times from `start` up to `end`, in Unix milliseconds. `None` leaves that side open."""

    start: int | None = None
    end: int | None = None


@dataclass(frozen=True)
class Counting:
    """How data files are read, and into what kind of sketch."""

    reading: ReadOptions
    #: Only those of the library's `Settings` that were given, since a snapshot may bring the rest.
    settings: Mapping[str, Any]
    window: WindowFlags
    #: How many keys are to be listed, which sizes a sketch that no setting does.
    limit: int | None = None
    #: For a question about a range of data files, the rows that it needs. It has no flag.
    period: Period | None = None
    #: Whether data files are totalled exactly for as long as that fits. It has no flag either.
    exact_first: bool = False

    @property
    def reading_flags(self) -> list[str]:
        """The names of those given that concern data files alone, as `zone` does not."""
        return [name for name in given(self.reading) if name != "zone"]

    def for_answer(self, answer: "Answer") -> "Counting":
        """The same for a question. Whoever sizes counters, or asks as the paper does, gets them."""
        is_sized = not self.settings.keys().isdisjoint(_SIZING)
        return replace(self, exact_first=answer.refine and not is_sized)

    @property
    def stated(self) -> dict[str, Any]:
        """All that the flags say of the sketch and its window."""
        return {**self.settings, **given(self.window)}


@dataclass(frozen=True)
class Answer:
    """Which keys to list, and how."""

    limit: int | None = None
    sign: Sign = "any"
    refine: bool = True
    exact: bool = False
    names: Sequence[str] = ()
    share: bool = False
    output_format: OutputFormat | None = None
    #: With several columns, as in `src,dst`, it gives the table a title for each part of a key.
    key: str | None = None
    #: Of a snapshot or a service, which have their groups already, it asks for every group.
    by: str | None = None
    group: str | None = None
    groups: int | None = None
    field: str | None = None
    any_prefix: bool = False
    #: Of a snapshot or a service with fields, it chooses one value. Otherwise it tests rows.
    where: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.is_by_field and (self.is_by_group or self.exact or self.names or not self.refine):
            raise UsageError(
                f"{'--prefix any' if self.any_prefix else '--field'} does not go with groups, "
                "--exact, --names or --no-refine; leave those out"
            )
        if self.group is not None and self.groups is not None:
            raise UsageError("--group shows one group and --groups the largest; give one of them")

    @property
    def has_titles(self) -> bool:
        return "," in (self.key or "")

    @property
    def is_by_field(self) -> bool:
        return self.field is not None or self.any_prefix

    @property
    def is_by_group(self) -> bool:
        return (self.by, self.group, self.groups) != (None, None, None)


@dataclass(frozen=True)
class TimeRange:
    last: str | None = None
    start: str | None = None
    end: str | None = None


@dataclass(frozen=True)
class Question:
    """`top` or `changes`, asked of `files` or else of the sketch `name` on a service."""

    command: Literal["top", "changes"]
    answer: Answer
    counting: Counting
    range: TimeRange
    service: Service
    half_life: str | None = None
    files: Sequence[str] = ()
    name: str | None = None
    watch: bool = False

    def __post_init__(self) -> None:
        for_files = [*self.counting.reading_flags, *self.counting.stated]
        for_files += [name for name in given(self.answer) if name in ("exact", "names")]
        if self.answer.has_titles:
            for_files.remove("key")
        if self.answer.is_by_field and self.answer.where:
            for_files.remove("where")
        for_files = [name for name in for_files if name not in ("by", "grouped")]
        _check_side(self, for_files, ["watch"] if self.watch else [])


@dataclass(frozen=True)
class Explain:
    """`explain`, asked of `files` or else of the sketch `name` on a service."""

    counting: Counting
    range: TimeRange
    service: Service
    files: Sequence[str] = ()
    baseline: Sequence[str] = ()
    against: str | None = None
    name: str | None = None
    limit: int | None = None
    output_format: OutputFormat | None = None

    def __post_init__(self) -> None:
        for_files = [*self.counting.reading_flags, *self.counting.stated]
        if self.baseline:
            about_time = [*given(self.range), "against"] if self.against else [*given(self.range)]
            if about_time:
                unused = flag(about_time[0])
                raise UsageError(f"--baseline compares whole files, so it takes no {unused}")
            for_files.append("baseline")
        _check_side(self, for_files, [])


def _check_side(asked: Question | Explain, for_files: list[str], for_service: list[str]) -> None:
    """Refuse the flags for a service in a question to files, and the other way round."""
    if asked.name is None:
        if unused := [*given(asked.service), *for_service]:
            raise UsageError(f"{flag(unused[0])} is for a sketch on a service; add --name NAME")
        return
    if asked.files:
        raise UsageError("give files or --name, not both; `topsketch send` adds files to a service")
    if "zone" in for_files and (asked.range.start, asked.range.end) != (None, None):
        for_files.remove("zone")
    if for_files:
        fix = "use --limit" if for_files[0] == "k" else "leave it out"
        raise UsageError(f"{flag(for_files[0])} is for files, and --name asks a service; {fix}")


@dataclass(frozen=True)
class Diff:
    old: str
    new: str
    answer: Answer
    counting: Counting
    range: TimeRange


@dataclass(frozen=True)
class Build:
    """`build` or `merge`."""

    files: Sequence[str]
    output: str
    counting: Counting


@dataclass(frozen=True)
class Listing:
    service: Service
    output_format: OutputFormat | None = None


@dataclass(frozen=True)
class Backup:
    service: Service
    names: Sequence[str]
    output: str


@dataclass(frozen=True)
class Restore:
    service: Service
    file: str
    replace: bool


@dataclass(frozen=True)
class Plan:
    counting: Counting
    output_format: OutputFormat


@dataclass(frozen=True)
class Serve:
    """The service takes whatever is `None` from its environment."""

    host: str | None = None
    port: int | None = None
    data_dir: str | None = None
    redis_url: str | None = None
    workers: int | None = None
    wait_replicas: int | None = None
    allow_anonymous: bool | None = None


@dataclass(frozen=True)
class Warm:
    """`topsketch warm` takes no flags."""
