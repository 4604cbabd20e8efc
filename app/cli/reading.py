"""Data files as chunks of updates, read one step ahead of whoever uses them."""

import queue
import threading
from argparse import Namespace
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import TypeVar

from app.cli.arguments import flag, given
from app.cli.settings import needs_time
from app.cli.sources import Source
from app.cli.terminal import counted, say
from app.readers import Chunk, ReadError, ReadOptions, read
from sketch.settings import Settings

T = TypeVar("T")


def chunks(
    source: Source,
    settings: Settings,
    window: Mapping[str, object] | None,
    args: Namespace,
    quiet: bool = False,
) -> Iterator[Chunk]:
    """The file's updates. Skipped rows are reported when it ends, unless `quiet`."""
    flags = given(args, (field.name for field in fields(ReadOptions)))
    flags["zone"] = (window or {}).get("zone")
    options = ReadOptions(**flags, needs_time=needs_time(args, window))
    skipped, first = 0, None
    try:
        for chunk in _ahead(_read(source, settings, options)):
            skipped, first = skipped + chunk.skipped, first or chunk.first_error
            yield chunk
    except ReadError as error:
        raise ValueError(error.describe(option=flag)) from error
    finally:
        if first is not None and not quiet:
            why = first.describe(option=flag)
            say(f"{source.name}: skipped {counted(skipped, 'bad row')}; the first: {why}")


def report_late(count: int) -> None:
    if count:
        say(f"left out {counted(count, 'late update')}, older than the window's oldest pane.")


def _read(source: Source, settings: Settings, options: ReadOptions) -> Iterator[Chunk]:
    with source.open() as file:
        yield from read(file, settings, options, hint=source.path)


def _ahead(items: Iterator[T]) -> Iterator[T]:
    """Produce `items` on a second thread. Parsing, hashing and counting all release the GIL."""
    handover: queue.Queue[T | BaseException] = queue.Queue(maxsize=1)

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
