"""The flags of `topsketch send` that name its sketch and its live source, and their options."""

import re
from argparse import ArgumentParser, BooleanOptionalAction
from collections.abc import Sequence
from dataclasses import dataclass

from app.cli.arguments import flags
from app.cli.arguments.options import STANDARD_STREAM, Counting, Service, UsageError, flag, given

ADDRESSES = {"postgres": "postgresql://HOST/DATABASE", "kafka": "kafka://HOST:PORT/TOPIC"}

_ADDRESS = re.compile(r"(kafka|postgres)(?:(?<=postgres)ql)?://")
_OWN_FLAGS = {
    "postgres": {"table": "--table", "drop": "--drop", "recopy": "--no-recopy"},
    "kafka": {
        "kafka_option": "--kafka-option",
        "kafka_options": "--kafka-options",
        "schema_registry": "--schema-registry",
    },
}
_FOR_TEXT = "format", "encoding", "delimiter", "quote", "header", "pattern", "log_format", "records"


def destination_flags(parser: ArgumentParser) -> None:
    add = flags.service(parser)
    add("--name", required=True, help="the sketch; it is created if it is missing")
    add("--shards", type=flags.count, metavar="N", help="shards of a new sketch (default: 1)")


def live_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group(
        "live sources, counted exactly once",
        "In place of FILE: kafka://HOST:PORT/TOPIC or postgresql://USER@HOST:PORT/DATABASE",
    ).add_argument
    add("--source", metavar="ID", help="keep a position under this name; a rerun adds what is new")
    add(
        "--follow",
        action=BooleanOptionalAction,
        help="wait for more at the end (default: for a topic or a table, but not a file)",
    )
    add(
        "--start",
        dest="begin",
        metavar="WHEN",
        help="where a new source begins: beginning (the default), end, or in a topic, a time",
    )
    add("--olddir", metavar="DIR", help="another folder that a followed log is rotated into")
    add("--table", metavar="NAME", help="the Postgres table")
    add("--drop", action="store_true", help="only drop its slot and publication")
    add(
        "--no-recopy",
        dest="recopy",
        action="store_false",
        help="stop, rather than copy the table again, when it can no longer be followed",
    )
    add(
        "--kafka-option",
        action="append",
        metavar="K=V",
        help="librdkafka's, or the registry's if it begins with schema.registry.; may be repeated",
    )
    add("--kafka-options", metavar="FILE", help="one on each line, which suits passwords")
    add("--schema-registry", metavar="URL", help="read Avro, with the schemas kept there")


@dataclass(frozen=True)
class Live:
    source: str | None = None
    follow: bool | None = None
    begin: str | None = None
    olddir: str | None = None
    table: str | None = None
    drop: bool = False
    recopy: bool = True
    kafka_option: Sequence[str] = ()
    kafka_options: str | None = None
    schema_registry: str | None = None


@dataclass(frozen=True)
class Send:
    files: Sequence[str]
    name: str
    service: Service
    counting: Counting
    live: Live
    shards: int | None = None

    def __post_init__(self) -> None:
        kinds = set(map(kind_of, self.files))
        for kind in _OWN_FLAGS.keys() - kinds:
            if used := [own for name, own in _OWN_FLAGS[kind].items() if name in given(self.live)]:
                raise UsageError(f"{used[0]} needs an address such as {ADDRESSES[kind]}")
        if self.is_live and (len(self.files) > 1 or STANDARD_STREAM in self.files):
            raise UsageError("a source is one file, topic or table; run a `send` for each")
        if self.live.olddir is not None and not (kinds == {None} and self.live.follow):
            raise UsageError("--olddir is for a file that is read with --follow")
        if self.live.begin is not None and (kinds == {"postgres"} or not self.is_live):
            raise UsageError("--start is for a topic, or a file with --follow or --source")
        if kinds == {None} and self.live.begin not in (None, "beginning", "end"):
            raise UsageError("in a file, --start is beginning or end; choose times with --where")
        if kinds == {"postgres"}:
            if self.live.table is None:
                raise UsageError("name the table with --table")
            if used := [name for name in given(self.counting.reading) if name in _FOR_TEXT]:
                raise UsageError(f"{flag(used[0])} is for text, and a table has columns already")

    @property
    def is_live(self) -> bool:
        """Whether the input has a position that the service keeps."""
        is_address = any(map(kind_of, self.files))
        return is_address or self.live.source is not None or bool(self.live.follow)


def kind_of(path: str) -> str | None:
    """One of `ADDRESSES`, or `None` for a file."""
    return found[1] if (found := _ADDRESS.match(path)) else None
