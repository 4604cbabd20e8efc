"""`topsketch send`."""

import os
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import pyarrow as pa

from app.cli.counting import restore, settings_of
from app.cli.interrupts import on_interrupt, uninterrupted
from app.cli.progress import showing_progress
from app.cli.reading import chunks, report_late
from app.cli.settings import WINDOW, new_settings, new_window, require_agreement
from app.cli.sources import Source, open_sources
from app.cli.terminal import counted, say
from sketch.client import Client, ClientError, ConflictError, Description, NotFoundError, Receipt
from sketch.errors import SketchError

# A mistyped URL should fail within a second or two; a restart in mid-stream should be outlasted.
_FIRST_RETRIES, _RETRIES = 4, 12


def run(args: Namespace) -> None:
    sources = open_sources(args.files)
    delivery = Delivery(args)
    try:
        with on_interrupt(lambda: say(f"interrupted; {delivery}")):
            delivery.send(sources)
    except (ClientError, ValueError, OSError) as error:
        failure = error if isinstance(error, OSError) else ValueError(str(error))
        failure.add_note(str(delivery))
        raise failure from error
    finally:
        report_late(delivery.receipt.late)
    say(str(delivery))


class Delivery:
    """Files on their way to one sketch, and an exact account of what has arrived."""

    def __init__(self, args: Namespace) -> None:
        self._args = args
        self.receipt = Receipt()
        self._merged = 0
        self._in_doubt: str | None = None

    def __str__(self) -> str:
        done = counted(self.receipt.accepted, "update")
        if self._merged:
            done += f" and {counted(self._merged, 'snapshot')}"
        doubt = f"; {self._in_doubt} got no answer and may be in too" if self._in_doubt else ""
        return f'committed {done} to "{self._args.name}"{doubt}.'

    def send(self, sources: Sequence[Source]) -> None:
        """Snapshots go first: a new sketch takes its settings from them."""
        target = None
        with self._connect(_RETRIES) as client:
            for source in filter(lambda source: source.is_snapshot, sources):
                sketch = restore(source, self._args)
                target = target or self._target(settings_of(sketch))
                with source.blamed(), uninterrupted():
                    self._merge(client, sketch.to_bytes(), source.name)
            files = [source for source in sources if not source.is_snapshot]
            self._send_files(client, target or self._target(None), files)

    def _send_files(self, client: Client, target: Description, files: Sequence[Source]) -> None:
        with showing_progress(files) as progress:
            for source in files:
                with source.blamed():
                    for chunk in chunks(source, target.settings, target.window, self._args):
                        if len(chunk.table):
                            with uninterrupted():
                                self._update(client, chunk.table)
                        progress.updates += len(chunk.table)

    def _update(self, client: Client, table: pa.Table) -> None:
        self._in_doubt = f"the next {len(table):,}"
        columns = {f"{name}s": table[name] for name in table.column_names}
        try:
            self.receipt += client.update(self._args.name, **columns)
        except ClientError as error:
            self.receipt += error.receipt
            self._in_doubt = f"the next {error.uncertain:,}" if error.uncertain else None
            raise
        except SketchError:  # Refused before it was sent.
            self._in_doubt = None
            raise
        self._in_doubt = None

    def _merge(self, client: Client, snapshot: bytes, name: str) -> None:
        self._in_doubt = name
        try:
            client.merge(self._args.name, snapshot)
        except ClientError as error:
            self._in_doubt = name if error.in_doubt else None
            raise
        self._merged, self._in_doubt = self._merged + 1, None

    def _target(self, settled: dict[str, Any] | None) -> Description:
        """The sketch, created if it is missing: with `settled` settings, or else by the flags."""
        args = self._args
        with self._connect(_FIRST_RETRIES) as client:
            try:
                target = client.describe(args.name)
            except NotFoundError:
                if settled is None:
                    settled = new_settings(args).as_dict() | (new_window(args) or {})
                window = {name: settled.pop(name) for name in WINDOW if name in settled} or None
                with suppress(ConflictError):  # Another sender was quicker.
                    client.create(args.name, shards=args.shards or 1, window=window, **settled)
                    say(f'created "{args.name}" for {settled["key_type"]} keys, k={settled["k"]}.')
                target = client.describe(args.name)
        actual = target.settings.as_dict() | (target.window or {}) | {"shards": target.shards}
        require_agreement(args, actual, f'the sketch "{args.name}"', ", or use another --name")
        return target

    def _connect(self, retries: int) -> Client:
        url = self._args.url or os.environ.get("TOPSKETCH_URL") or "http://127.0.0.1:8000"
        token = self._args.token or os.environ.get("TOPSKETCH_TOKEN") or None
        return Client(url, token=token, retries=retries)
