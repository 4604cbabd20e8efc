"""The flags, in groups. Each function adds one group to a command's parser."""

import argparse
from argparse import ArgumentParser
from collections.abc import Callable
from functools import partial
from typing import Any, get_args

from app.cli.terminal import say
from app.readers.options import FORMATS
from sketch.bytesize import format_size
from sketch.items import Sign
from sketch.settings import KeyType, Scheme, Settings


class _Column(argparse.Action):
    """The last one given counts, as with any flag, though several may have been meant."""

    def __call__(self, _: object, args: argparse.Namespace, column: Any, *__: object) -> None:
        if (earlier := getattr(args, self.dest)) not in (None, column):
            warning = f"warning: --{self.dest} is given twice, and only the last counts"
            if joined := {"key": "a key", "by": "groups"}.get(self.dest):
                warning += f"; for {joined} of both, write --{self.dest} {earlier},{column}"
            say(f"{warning}.")
        setattr(args, self.dest, column)


def files(parser: ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="*", metavar="FILE", help="data files, folders or snapshots; - is stdin"
    )


def snapshots(parser: ArgumentParser) -> None:
    parser.add_argument("files", nargs="*", metavar="SNAPSHOT", help="- is standard input")


def sides(parser: ArgumentParser) -> None:
    parser.add_argument("old", metavar="OLD", help="a data file, folder or snapshot; - is stdin")
    parser.add_argument("new", metavar="NEW", help="likewise; the answer is NEW minus OLD")


def output(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="SNAPSHOT",
        help="written whole or not at all, so it may be an input snapshot; - is standard output",
    )


def answer(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the answer").add_argument
    add(
        "--limit",
        type=count,
        metavar="N",
        help="keys to list (default: twice k); with data files, k grows to suit it, up to 500, "
        "unless a flag sizes the sketch",
    )
    add("--group", metavar="NAME", help="list the keys of this one group: x,y after --by a,b")
    add("--groups", type=count, metavar="N", help="list those of each of the N largest groups")
    add("--field", metavar="NAME", help="of a sketch with fields, list this one's values")
    add("--sign", choices=get_args(Sign), default="any", help="list totals of this sign alone")
    add(
        "--no-refine",
        dest="refine",
        action="store_false",
        help="answer as the paper proves, less accurately",
    )
    add("--exact", action="store_true", help="read the files again for the keys' exact totals")
    add(
        "--names",
        action="append",
        metavar="FILE",
        help="a file with the keys whose names a snapshot has lost, read with the same --key as a "
        "data file; repeatable",
    )
    add("--share", action="store_true", help="add each key's fraction of the total to the CSV")
    output_format(parser)


def output_format(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--format",
        dest="output_format",
        choices=("table", "csv", "json"),
        help="default: table on a terminal, otherwise csv",
    )


def reading(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading data files (detected unless given)").add_argument
    column = partial(add, action=_Column, metavar="COL")
    column("--key", help="the keys: a name, a number from 1, request.ip, or several as src,dst")
    column(
        "--delta",
        help="the amounts: a column, 'qty*price', in-out or =-qty (default: 1 a row)",
    )
    column("--by", help="keep a top for each value of this column, or of several as region,shop")
    column(
        "--time",
        help="the times, for a range or a window (default: a log's own, or the column time, "
        "timestamp, ts or @timestamp)",
    )
    add(
        "--where",
        action="append",
        metavar="TEST",
        help="a test of rows, as in 'status>=500': = != < <= > >= ~ !~ in, not in; repeatable",
    )
    add(
        "--prefix",
        type=_prefix,
        metavar="BITS",
        help="count IPv4 addresses under their subnets; any lists subnets of every size, IPv6 too",
    )
    add("--prefix6", type=int, metavar="BITS", help="the same for IPv6 (default with --prefix: 64)")
    add("--keep-empty", action="store_true", help="count an empty key or group like any other")
    add("--pattern", metavar="REGEX", help="its named groups are the columns of each line")
    add("--log-format", metavar="TEXT", help="nginx's log_format or Apache's LogFormat, as it is")
    add("--records", metavar="FIELD", help="the list of records inside a JSON document")
    add(
        "--input-format",
        dest="format",
        metavar="FORMAT",
        choices=FORMATS,
        help="%(choices)s",
    )
    add("--encoding", metavar="NAME", help="such as utf-8, utf-16 or cp1252")
    add("--delimiter", metavar="CHAR", help="what separates columns; also tab or whitespace")
    add("--quote", choices=("double", "none"), help="none if quotes are ordinary text")
    add("--decimal", metavar="MARK", choices=(".", ","), help="the decimal mark: . or ,")
    add("--date-order", choices=("dmy", "mdy"), help="how to read a date such as 03/04/2025")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a row names the columns")
    add("--totals", choices=("keep", "skip"), help="what to do with rows that sum up the others")
    add("--skip-bad", action="store_true", help="count bad rows instead of stopping")


def settings(parser: ArgumentParser) -> None:
    usual = Settings()
    add = parser.add_argument_group("the sketch").add_argument
    add("-k", type=count, help=f"heavy keys to size the sketch for (default: {usual.k})")
    add(
        "--key-type",
        metavar="TYPE",
        choices=get_args(KeyType),
        help="%(choices)s (default: text)",
    )
    add("--decimals", type=int, metavar="N", help="decimal places kept of each amount (default: 0)")
    add(
        "--fields",
        type=_names,
        metavar="COLS",
        help="count records with up to ten columns, as client,path,status, to explain changes",
    )
    add(
        "--for-diff",
        action="store_true",
        help="a small sketch that names the keys in which it differs from another, up to about 400 "
        "unless --memory is raised; short for --memory 256KiB --name-memory 0 --spell-bytes 64",
    )
    add("--memory", metavar="SIZE", help="size the counters by a budget, such as 4MiB")
    add("--epsilon", type=float, metavar="E", help=f"error factor (default: {usual.epsilon})")
    add(
        "--confidence",
        type=float,
        metavar="P",
        help=f"chance that the guarantee holds (default: {usual.confidence})",
    )
    add("--scheme", metavar="NAME", choices=get_args(Scheme), help="%(choices)s (default: devore)")
    add("--universe", type=int, metavar="N", help="integer keys are below N (default: 2^64)")
    add("--seed", type=int, metavar="N", help="sketches merge only with equal seeds (default: 0)")
    add(
        "--name-memory",
        metavar="SIZE",
        help=f"room for the names of text keys (default: {format_size(usual.name_memory)})",
    )
    add(
        "--spell-bytes",
        type=int,
        metavar="N",
        help="an exact answer names all text keys up to this long (default: 0; 64 for diff on a "
        "pipe, and top on a pipe with deltas)",
    )
    add(
        "--group-memory",
        metavar="SIZE",
        help=f"with --by, the limit on all groups (default: {format_size(usual.group_memory)})",
    )


def window(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("time window (any of these makes one)").add_argument
    add("--pane", metavar="DURATION", help="the length of a pane (default: 1m; 1d with --zone)")
    add("--keep", type=count, metavar="N", help="panes to keep (default: 60)")
    add(
        "--retention",
        metavar="TIERS",
        help="in place of those two, panes of several lengths, as in 1m:1d,1h:30d,1d:730d",
    )
    add("--clock", choices=("arrival", "event"), help="default: event with --time, else arrival")
    add("--zone", metavar="NAME", help="count local days, as in America/New_York (default: UTC)")


def time_range(parser: ArgumentParser, default: str = "all that is kept") -> Callable[..., object]:
    add = parser.add_argument_group(f"a range of time (default: {default})").add_argument
    add("--last", metavar="DURATION", help="the most recent stretch, such as 15m")
    add("--from", dest="start", metavar="TIME", help="ISO 8601 or Unix time; alone, until the end")
    add("--to", dest="end", metavar="TIME", help="the end of the range, not included")
    add("--zone", metavar="NAME", help="of times with no offset, as Europe/Paris (default: UTC)")
    return add


def range_and_decay(parser: ArgumentParser) -> None:
    add = time_range(parser)
    add("--half-life", metavar="DURATION", help="a pane this much older counts half")


def causes(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("the answer")
    group.add_argument("--limit", type=count, metavar="N", help="causes to list (default: 10)")
    output_format(parser)
    add = time_range(parser, default="the largest jump")
    add("--against", metavar="DURATION", help="compare with the range this much earlier, as 1d")
    add(
        "--baseline",
        action="append",
        metavar="FILE",
        help="compare the files with this one, not two ranges; repeatable",
    )
    service(parser)("--name", help="ask this sketch of a service, in place of files")


def panes(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("a range of data files").add_argument
    add("--pane", metavar="DURATION", help="ranges are whole panes (default: to suit the range)")


def service(parser: ArgumentParser) -> Callable[..., object]:
    add = parser.add_argument_group("the service").add_argument
    add("--url", help="default: $TOPSKETCH_URL, or http://127.0.0.1:8000")
    add("--token", help="default: $TOPSKETCH_TOKEN, which other users cannot see")
    return add


def question_to_service(parser: ArgumentParser) -> None:
    add = service(parser)
    add("--name", help="ask this sketch of a service, in place of files")
    add("--watch", action="store_true", help="keep the answer up to date")


def backup(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="the sketches (default: all)")
    add(
        "-o",
        "--output",
        required=True,
        metavar="FILE",
        help="written whole or not at all; - is standard output",
    )
    service(parser)


def restore(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="written by `topsketch backup`; - is standard input")
    add("--replace", action="store_true", help="overwrite the sketches that exist")
    service(parser)


def plan(parser: ArgumentParser) -> None:
    parser.add_argument("--by", metavar="COL", help="plan a sketch that has groups")
    parser.add_argument(
        "--format", dest="output_format", choices=("table", "csv", "json"), default="table"
    )


def serve(parser: ArgumentParser) -> None:
    parser.epilog = (
        "Each flag is also a variable, such as TOPSKETCH_REDIS_URL. Tokens (TOPSKETCH_READ_TOKEN, "
        "TOPSKETCH_WRITE_TOKEN) and limits are set by variables alone."
    )
    add = parser.add_argument
    add("--host", help="the address to listen on (default: 127.0.0.1)")
    add("--port", type=int, help="default: 8000")
    add("--data-dir", metavar="DIR", help="for the bundled Valkey (default: ./topsketch-data)")
    add("--redis-url", metavar="URL", help="use this Redis, Redis Cluster or Sentinel instead")
    add("--workers", type=count, metavar="N", help="processes (default: 1)")
    add("--wait-replicas", type=int, metavar="N", help="replicas that must hold a write first")
    add(
        "--allow-anonymous",
        action="store_true",
        default=None,
        help="listen beyond loopback without a token",
    )


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _prefix(text: str) -> int | str:
    try:
        return text if text == "any" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r:.40} is neither a length nor any") from None


def count(text: str) -> int:
    if not (text.isascii() and text.isdigit() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"{text!r:.40} is not a whole number above 0")
    return int(text)
