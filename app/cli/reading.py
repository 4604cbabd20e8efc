"""Data files as chunks of updates, parsed on one thread and encoded on another."""

import os
import queue
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

from app.cli.arguments.options import Counting, flag
from app.cli.files import InputFile
from app.cli.settings import needs_time
from app.cli.terminal import counted, say
from app.readers import Chunk, ReadError, Reading, ReadLimits, ReadOptions, ReadWarning
from app.readers.errors import NeverEqual
from app.readers.records import Records
from sketch.bytesize import parse_size
from sketch.settings import Settings

T = TypeVar("T")

_PREFETCHED_RECORDS = 2
# Counting pauses now and then, as when exact totals become counters. Reading goes on for this much.
_PREFETCHED_BYTES = 2**24
# A full block of a table usually gives this much, and then need not be copied to join another.
_GATHERED_BYTES, _GATHERED_CHUNKS = 2**22, 64
_LIMITS = {
    "line_bytes": "TOPSKETCH_MAX_LINE_BYTES",
    "key_bytes": "TOPSKETCH_MAX_KEY_BYTES",
    "nesting": "TOPSKETCH_MAX_NESTING",
    "columns": "TOPSKETCH_MAX_COLUMNS",
    "block_bytes": "TOPSKETCH_MAX_DECOMPRESSED_BYTES",
    "spool_bytes": "TOPSKETCH_MAX_SPOOL_BYTES",
}


def chunks(
    source: InputFile,
    settings: Settings,
    window: Mapping[str, object] | None,
    counting: Counting,
    tally: "Tally",
    gather: bool = False,
    gather_bytes: int = _GATHERED_BYTES,
) -> Iterator[Chunk]:
    """The file's updates. Skipped rows and warnings are reported to `tally` at its end.

    With `gather` they come in large chunks, which cost less to count, but a pipe's never wait.
    """
    options = read_options(counting, window)
    own = Tally()
    columns = "fields" if settings.fields[1:] and options.key is None else "key"

    def option(name: str) -> str:
        return flag(columns if name == "key" else name)

    try:
        reading = Reading(settings, options, read_limits(), constants=source.partition or {})
        encoded = reading.chunks(_prefetched(_records(source, reading), _PREFETCHED_RECORDS))
        if gather and source.is_repeatable:
            encoded = _concatenated(encoded, gather_bytes)
        for chunk in _prefetched(encoded, max(_PREFETCHED_BYTES // gather_bytes, 1)):
            own.note(chunk)
            yield chunk
    except ReadError as error:
        raise ValueError(error.describe(option=option)) from error
    finally:
        tally.add(source, own, option)


@dataclass
class Tally:
    """What became of the rows of one file, or of all the files of a pass."""

    quiet: bool = False
    updates: int = 0
    left_out: int = 0
    skipped: int = 0
    unmatched: int = 0
    first_error: ReadError | None = None
    warnings: tuple[ReadWarning, ...] = ()
    _said: set[str] = field(default_factory=set)
    #: The warnings of a value that is in none of the files so far.
    _never_equal: dict[str, str] | None = None

    def note(self, chunk: Chunk) -> None:
        self.updates += len(chunk.batch)
        self.left_out += chunk.left_out
        self.skipped += chunk.skipped
        self.unmatched += chunk.unmatched
        self.first_error = self.first_error or chunk.first_error
        self.warnings = chunk.warnings

    def add(self, source: InputFile, rows: "Tally", option: Callable[[str], str]) -> None:
        """Report on one file. A folder may have thousands, so each warning is given only once."""
        self.updates += rows.updates
        self.left_out += rows.left_out
        self.skipped += rows.skipped
        if rows.first_error is not None:
            why = rows.first_error.describe(option=option)
            self._say(
                f"{source.name}: skipped {counted(rows.skipped, 'bad row')}; the first: {why}"
            )
        if rows.unmatched:
            lines = counted(rows.unmatched, "line")
            self._say(f"{source.name}: left out {lines} that --pattern does not match.")
        lacking = {}
        for warning in rows.warnings:
            remark = f"{source.name}: warning: {warning.describe(option=option)}"
            if isinstance(warning, NeverEqual):
                lacking[warning.subject] = remark
            elif warning.cause not in self._said:
                self._said.add(warning.cause)
                self._say(remark)
        if rows.updates or rows.left_out:
            earlier = lacking if self._never_equal is None else self._never_equal
            self._never_equal = {one: earlier[one] for one in earlier if one in lacking}

    def finish(self) -> None:
        """Warn of what holds for all files, and explain an empty answer, which may look right."""
        for remark in (self._never_equal or {}).values():
            self._say(remark)
        if self.updates:
            return
        if self.left_out:
            self._say(f"--where left out all {counted(self.left_out, 'row')}.")
        elif self.skipped:
            raise ValueError("every row was bad, so nothing was counted.")

    def _say(self, remark: str) -> None:
        if not self.quiet:
            say(remark)


def read_limits() -> ReadLimits:
    """By the service's variables. A file is a stream, so its whole length has no limit."""
    limits: dict[str, int] = {}
    for name, variable in _LIMITS.items():
        if not (value := os.environ.get(variable)):
            continue
        if not (name.endswith("bytes") or (value.isascii() and value.isdigit())):
            raise ValueError(f"{variable} must be a whole number.")
        limits[name] = parse_size(value, variable)
    return ReadLimits(**limits)


def read_options(counting: Counting, window: Mapping[str, object] | None) -> ReadOptions:
    zone = counting.reading.zone or (window and window.get("zone"))
    return replace(
        counting.reading, needs_time=needs_time(counting, window), zone=str(zone) if zone else None
    )


def report_late(count: int) -> None:
    if count:
        say(f"left out {counted(count, 'late update')}, older than the window's oldest pane.")


def _records(source: InputFile, reading: Reading) -> Iterator[Records]:
    """Only the thread that reads may close the file: any other would wait with it on a pipe."""
    with source.open() as file:
        yield from reading.records(file, source.path)


def _concatenated(small: Iterator[Chunk], enough_bytes: int) -> Iterator[Chunk]:
    held: list[Chunk] = []
    size, refusal = 0, None
    try:
        for chunk in small:
            held.append(chunk)
            size += chunk.batch.nbytes
            if size >= enough_bytes or len(held) == _GATHERED_CHUNKS:
                yield Chunk.concat(held)
                held, size = [], 0
    except ReadError as error:
        refusal = error
    if held:
        yield Chunk.concat(held)
    if refusal is not None:
        raise refusal


def _prefetched(items: Iterator[T], most: int) -> Iterator[T]:
    """Produce `items` on another thread. Parsing, hashing and counting all release the GIL."""
    handover: queue.Queue[T | BaseException] = queue.Queue(maxsize=most)

    def produce() -> None:
        try:
            for item in items:
                handover.put(item)
            handover.put(StopIteration())
        except BaseException as error:
            handover.put(error)

    # A daemon, unlike a pool's thread, is not waited for while it is blocked on a silent pipe.
    threading.Thread(target=produce, name="reader", daemon=True).start()
    while not isinstance(item := handover.get(), BaseException):
        yield item
    if not isinstance(item, StopIteration):
        raise item
