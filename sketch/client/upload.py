"""One call of `update`, in as many requests as it needs."""

from collections.abc import Callable
from typing import Any

import pyarrow as pa

from sketch.client import columns
from sketch.client.errors import ClientError, RefusedError
from sketch.client.exchange import Steps, document
from sketch.client.positions import Move
from sketch.client.replies import Description, Receipt
from sketch.client.session import Session, route
from sketch.client.summing import SUM_FROM, summed
from sketch.errors import UpdateError
from sketch.settings import Settings
from sketch.updates import containers
from sketch.updates.batch import Batch

_ARROW = "application/vnd.apache.arrow.stream"
_TOO_LARGE = 413


class Upload:
    """Sends updates in order, halving whatever is too large for this client or for the service.

    The halves depend only on the updates and the two limits, so a repeated call makes the same
    parts and derives the same idempotency key for each. Equal keys are summed within a part, and
    never across parts, so what has been committed is always the first so many updates.
    """

    def __init__(
        self,
        session: Session,
        name: str,
        idempotency_key: str | None,
        move: Move | None,
        progress: Callable[[Receipt, int], object] | None,
    ) -> None:
        self._session = session
        self._name = name
        self._key = idempotency_key
        self._move = move
        self._progress = progress or (lambda receipt, uncertain: None)
        self._receipt = Receipt()
        self._max_bytes = session.max_request_bytes  # It falls if the service refuses a size.
        # Sums are cut into other parts, so a repeat that could not sum would derive other keys.
        self._may_sum = idempotency_key is None
        self._description: Description | None = None
        self._batch: Batch | None = None

    def send(self, keys: Any, deltas: Any, times: Any, groups: Any) -> Steps[Receipt]:
        given = containers.column(keys, "key")
        key_column = columns.plain_keys(given)
        if key_column is None:
            key_column = columns.canonical_keys((yield from self._settings()), given)
        self._updates = columns.table(key_column, deltas, times, groups)
        yield from self._send(self._updates)
        return self._receipt

    def _send(self, part: pa.Table) -> Steps[None]:
        """Send the next updates as sums, or else as they are, or else in halves."""
        divisible = len(part) > 1 and not self._move  # No position lies between two halves.
        sums = yield from self._summed(part)
        for rows in [part] if sums is None else [sums, part]:
            if divisible and rows.nbytes > self._max_bytes:
                break
            try:
                return (yield from self._post(rows, len(part)))
            except RefusedError as error:
                if error.in_doubt:  # Another request could count a doubtful attempt again.
                    raise
                # A position blames one update, which would be too large in any part.
                if divisible and error.status == _TOO_LARGE and "position" not in error.problem:
                    self._max_bytes = rows.nbytes - 1
                    break
                if rows is part:
                    raise
                # The service is too old for sums, or else it will now name the update at fault.
                self._may_sum = False
        # A bad update in the last part must not come to light after the first is in.
        yield from self._encoded()
        half = len(part) // 2
        yield from self._send(part[:half])
        yield from self._send(part[half:])

    def _summed(self, part: pa.Table) -> Steps[pa.Table | None]:
        """Updates with times stay apart, because the receipt counts those that are late."""
        if not self._may_sum or len(part) < SUM_FROM or "time" in part.column_names:
            return None
        try:
            batch = yield from self._encoded()
        except UpdateError:
            return None  # The service refuses it, as it would a short one.
        rows = slice(self._committed, self._committed + len(part))
        return summed(part, batch.take(rows), (yield from self._settings()).decimals)

    def _post(self, rows: pa.Table, count: int) -> Steps[None]:
        """Send `rows`, which are the next `count` updates or their sums."""
        start, key = self._committed, self._key
        if key is not None and count < len(self._updates):
            key += f":{start}+{count}"
        body = columns.serialize(rows)
        query = self._move.as_query() if self._move else {}
        query["summed"] = count if len(rows) < count else None
        # Named, a column is refused by a sketch that has no use for it, instead of passed over.
        query["by"] = "group" if "group" in rows.column_names else None
        query["time"] = "time" if "time" in rows.column_names else None
        self._progress(self._receipt, count)
        try:
            steps = self._session.write(
                "POST", self._name, "updates", query, key=key, body=body, media_type=_ARROW
            )
            reply = document((yield from steps))
        except ClientError as error:
            error.receipt, error.uncertain = self._receipt, count if error.in_doubt else 0
            self._progress(error.receipt, error.uncertain)
            if start:
                error.add_note(f"The first {start:,} updates were committed.")
            raise
        self._receipt += Receipt(reply["accepted"], reply.get("late", 0))
        self._progress(self._receipt, 0)

    @property
    def _committed(self) -> int:
        return self._receipt.accepted + self._receipt.late

    def _encoded(self) -> Steps[Batch]:
        """All the updates, checked as the service will check them."""
        if self._batch is None:
            values = {f"{name}s": self._updates[name] for name in self._updates.column_names}
            self._batch = Batch.encode((yield from self._settings()), **values)
        return self._batch

    def _settings(self) -> Steps[Settings]:
        if self._description is None:
            reply = yield from self._session.get(route(self._name))
            self._description = Description.from_json(reply)
        return self._description.settings
