"""`topsketch send`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import pyarrow as pa

from app.cli.arguments.options import Counting
from app.cli.arguments.sending import Send
from app.cli.counting import load_snapshot, settings_of
from app.cli.files import InputFile, check_reading_flags, open_files
from app.cli.interrupts import on_interrupt, uninterrupted
from app.cli.output.progress import showing_progress
from app.cli.reading import Tally, chunks, report_late
from app.cli.sending import live
from app.cli.sending.destination import Destination
from app.cli.terminal import counted, say
from sketch.client import Client, ClientError, Description, Receipt
from sketch.settings import Settings

# The client sums equal keys within one update, so a longer one leaves the service less to do.
_UPDATE_BYTES = 32 * 2**20


def run(options: Send) -> None:
    if options.is_live:
        live.run(options)
        return
    [sources] = open_files(options.files)
    check_reading_flags(options.counting.reading_flags, sources)
    delivery = Delivery(options)
    with on_interrupt(lambda: delivery.report("interrupted; ")):
        try:
            delivery.send(sources)
        except (ClientError, ValueError, OSError, MemoryError) as error:
            failure = error if isinstance(error, OSError | MemoryError) else ValueError(str(error))
            failure.add_note(str(delivery))
            report_late(delivery.account.receipt.late)
            raise failure from error
        delivery.report()


class Account(NamedTuple):
    """What has arrived, and what may have. It is replaced whole, so a signal never sees half."""

    receipt: Receipt = Receipt()
    snapshots: int = 0
    in_doubt: str | None = None


class Delivery:
    """Files on their way to one sketch, and an exact account of what has arrived."""

    def __init__(self, options: Send) -> None:
        self._counting, self._to = options.counting, Destination(options)
        self.account = Account()

    def __str__(self) -> str:
        receipt, snapshots, in_doubt = self.account
        done = counted(receipt.accepted, "update")
        if snapshots:
            done += f" and {counted(snapshots, 'snapshot')}"
        doubt = f"; {in_doubt} got no answer and may be in too" if in_doubt else ""
        return f'committed {done} to "{self._to.name}"{doubt}.'

    def report(self, opening: str = "") -> None:
        report_late(self.account.receipt.late)
        say(f"{opening}{self}")

    def send(self, sources: Sequence[InputFile]) -> None:
        """Snapshots go first: a new sketch takes its settings from them."""
        target = None
        with self._to.connect() as client:
            for source in filter(lambda source: source.is_snapshot, sources):
                sketch = load_snapshot(source, self._counting)
                target = target or self._to.find() or self._to.create(settings_of(sketch))
                with source.blamed(), uninterrupted():
                    self._merge(client, sketch.to_bytes(), source.name)
            files = [source for source in sources if not source.is_snapshot]
            self._send_files(client, target or self._to.find(), files)

    def _send_files(
        self, client: Client, target: Description | None, files: Sequence[InputFile]
    ) -> None:
        """A missing sketch waits for a good row: the fix for a bad one may be a setting."""
        settings, window = self._to.plan(target)
        wanted = settings.as_dict() | dict(window or {})
        tally = Tally()
        with showing_progress(files) as progress:
            for source in files:
                for table in _tables(source, settings, window, self._counting, tally):
                    target = target or self._to.create(wanted)
                    with source.blamed(), uninterrupted():
                        self._update(client, table)
                    progress.updates += len(table)
        tally.finish()
        if target is None:
            self._to.create(wanted)

    def _update(self, client: Client, table: pa.Table) -> None:
        before = self.account

        def note(receipt: Receipt, uncertain: int) -> None:
            in_doubt = f"the next {uncertain:,}" if uncertain else None
            self.account = Account(before.receipt + receipt, before.snapshots, in_doubt)

        columns = {f"{name}s": table[name] for name in table.column_names}
        client.update(self._to.name, **columns, progress=note)

    def _merge(self, client: Client, snapshot: bytes, name: str) -> None:
        before = self.account
        self.account = before._replace(in_doubt=name)
        try:
            client.merge(self._to.name, snapshot)
        except ClientError as error:
            if not error.in_doubt:
                self.account = before
            raise
        self.account = before._replace(snapshots=before.snapshots + 1)


def _tables(
    source: InputFile,
    settings: Settings,
    window: Mapping[str, object] | None,
    counting: Counting,
    tally: Tally,
) -> Iterator[pa.Table]:
    with source.blamed():
        for chunk in chunks(
            source, settings, window, counting, tally, gather=True, gather_bytes=_UPDATE_BYTES
        ):
            if len(chunk.batch):
                yield chunk.table
