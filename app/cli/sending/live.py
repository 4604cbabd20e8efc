"""`topsketch send` of an input with a position: which source the flags mean, and its messages."""

import math
import re
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from app.cli.arguments.options import flag
from app.cli.arguments.sending import ADDRESSES, Live, Send, kind_of
from app.cli.interrupts import on_interrupt
from app.cli.reading import read_limits
from app.cli.sending.destination import Destination
from app.cli.service import connect, url_of
from app.cli.terminal import counted, say, show_status
from app.readers import Chunk, ReadError
from app.sources.errors import OutageError
from app.sources.files.choice import file_source
from app.sources.loop import Reader, send_all
from app.sources.target import Target
from sketch.client import ClientError, Move, Receipt
from sketch.keytext import printable

_LOG_SECONDS = 60
_LAST_WORD_SECONDS = 2
_REGISTRY = "schema.registry."


def run(options: Send) -> None:
    destination, report = Destination(options), Report(options.name)
    try:
        reader = _reader(options)
        if reader is None:
            return
        with destination.connect() as client:
            target = Target(client, destination, read_limits(), report)
            with on_interrupt(lambda: _note_interrupt(options, target, report)):
                send_all(reader, target)
    except (ClientError, OutageError, ValueError, OSError) as error:
        failure = error if isinstance(error, OSError) else ValueError(report.describe(error))
        for line in report.closing():
            failure.add_note(line)
        raise failure from None
    report.close()


def _note_interrupt(options: Send, target: Target, report: "Report") -> None:
    """The sketch's answers then warn at once, but a service that is down must not delay the end."""
    with connect(options.service, retries=0, timeout=_LAST_WORD_SECONDS) as client:
        target.note_stop("interrupted", client)
    report.close("interrupted; ")


def _reader(options: Send) -> Reader | None:
    """`None` if all that was asked for is done."""
    (address,), live = options.files, options.live
    follows = live.follow is not False
    match kind_of(address):
        case "kafka":
            return _topic(address, live, follows, url_of(options.service))
        case "postgres":
            with _driver("postgres"):
                from app.sources.postgres.source import FollowedTable
            assert live.table is not None  # `Send` requires it.
            table = FollowedTable(address, live.table, live.source, follows, live.recopy)
            if live.drop:
                say(table.drop(options.name))
            return None if live.drop else table
    if re.match(r"[\w+.-]+://", address):  # Taken for a file's name, it would be waited for.
        raise ValueError(f"an address must look like {' or '.join(ADDRESSES.values())}.")
    return file_source(
        Path(address),
        live.source,
        bool(live.follow),
        options.counting.reading,
        olddir=None if live.olddir is None else Path(live.olddir),
        at_end=live.begin == "end",
    )


def _topic(address: str, live: Live, follows: bool, service: str) -> Reader:
    with _driver("kafka"):
        from app.sources.kafka import Topic
    options, registry = _kafka_options(live), None
    of_registry = {
        name.removeprefix(_REGISTRY): options.pop(name)
        for name in list(options)
        if name.startswith(_REGISTRY)
    }
    if url := live.schema_registry or of_registry.pop("url", None):
        with _driver("avro"):
            from app.sources.kafka.registry import Registry
        registry = Registry(url, of_registry)
    elif of_registry:
        raise ValueError(f"the Kafka options {_REGISTRY}* need --schema-registry.")
    return Topic(
        address, options, live.source, follows, service, start=live.begin, registry=registry
    )


@contextmanager
def _driver(extra: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        module = (error.name or "a module").partition(".")[0]
        raise ValueError(f"{module} is missing; run: pip install 'topsketch[{extra}]'") from None


def _kafka_options(live: Live) -> dict[str, str]:
    """A faulty entry is named by its place alone, as it may be a password."""
    entries = []
    if live.kafka_options:
        lines = Path(live.kafka_options).read_text("utf-8-sig").splitlines()
        for number, line in enumerate(lines, 1):
            if line.strip() and not line.lstrip().startswith("#"):
                entries.append((f"{live.kafka_options}: line {number}", line))
    entries += [("a --kafka-option", each) for each in live.kafka_option or ()]
    options = {}
    for place, entry in entries:
        if not (found := re.fullmatch(r"\s*([a-z][\w-]*(?:\.[\w-]+)*)\s*=(.*)", entry, re.DOTALL)):
            raise ValueError(f"{place} is not NAME=VALUE.")
        options[found[1]] = found[2].strip()
    return options


class Report:
    """Progress on standard error: a line that is redrawn on a terminal, and else one a minute."""

    def __init__(self, name: str) -> None:
        self.reminder: str | None = None
        self._name = name
        self._receipt = Receipt()
        self._rows: Counter[str] = Counter()
        self._moves: dict[str, Move] = {}
        self._said: dict[str, float] = {}
        self._logged = time.monotonic(), ""

    def say(self, message: str) -> None:
        say(message)

    def complain(self, message: str) -> None:
        self._say_rarely(message, message, _LOG_SECONDS)

    def describe(self, error: Exception) -> str:
        return error.describe(option=flag) if isinstance(error, ReadError) else str(error)

    def note_rows(self, chunk: Chunk) -> None:
        self._rows.update({"bad row": chunk.skipped, "unmatched line": chunk.unmatched})
        if chunk.first_error is not None:
            message = f"skipped a bad row: {self.describe(chunk.first_error)}"
            self._say_rarely("skipped", message, _LOG_SECONDS)
        for warning in chunk.warnings:
            self._say_rarely(warning.fix, f"warning: {self.describe(warning)}", math.inf)

    def note_copied(self, count: int) -> None:
        self._show(f"copied {counted(count, 'row')}")

    def note_move(self, move: Move, receipt: Receipt) -> None:
        self._receipt += receipt
        self._moves[move.source] = move
        status = self._done() + (f"; at {move.note}" if len(self._moves) == 1 else "")
        lag = sum(round(each.lag or 0) for each in self._moves.values())
        self._show(f"{status}; {counted(lag, move.lag_unit.removesuffix('s'))} behind")

    def forget(self, source: str) -> None:
        self._moves.pop(source, None)

    def closing(self) -> list[str]:
        return [f"{self._done()}.", *filter(None, [self.reminder])]

    def close(self, opening: str = "") -> None:
        done, *rest = self.closing()
        for line in opening + done, *rest:
            say(line)

    def _done(self) -> str:
        passed = self._rows + Counter({"late update": self._receipt.late})
        left = ", ".join(counted(count, noun) for noun, count in passed.items())
        done = f'committed {counted(self._receipt.accepted, "update")} to "{self._name}"'
        return f"{done}, and left out {left}" if left else done

    def _show(self, status: str) -> None:
        if sys.stderr.isatty():
            show_status(printable(status))
        elif time.monotonic() - self._logged[0] >= _LOG_SECONDS and status != self._logged[1]:
            self._logged = time.monotonic(), status
            say(f"{status}.")

    def _say_rarely(self, topic: str, message: str, seconds: float) -> None:
        if topic not in self._said or time.monotonic() - self._said[topic] >= seconds:
            self._said[topic] = time.monotonic()
            say(message)
