"""The thread that empties an outbox, one batch at a time."""

import os
import threading
from collections.abc import Callable

import httpx

from sketch.client.errors import ClientError, RefusedError
from sketch.client.exchange import Outcome, Steps, advance, document
from sketch.client.replies import Json
from sketch.client.session import Session, route
from sketch.client.writer.batches import JsonBatch
from sketch.client.writer.outbox import Outbox
from sketch.client.writer.tally import log

Send = Callable[[httpx.Request], Outcome]

_JSON = "application/json"


class Sender(threading.Thread):
    """Tries a batch until the service answers, always with the same idempotency key and ticket.

    So an outage of any length counts nothing twice, and leaves at most one batch in doubt.
    """

    def __init__(self, session: Session, send: Send, name: str, outbox: Outbox) -> None:
        super().__init__(name=f"topsketch writer for {name}", daemon=True)
        self._session = session.persistent(self._on_retry)
        self._send = send
        self._sketch = name
        self._outbox = outbox
        self._batch = JsonBatch(timed=False)
        self._headers = httpx.Headers()  # Of the latest request.
        self._outage = False
        self._pid = os.getpid()

    def run(self) -> None:
        while not self._forked and not self._outbox.finished:
            if batch := self._outbox.next():
                self._batch = batch
                try:
                    self._carry_out(self._deliver(batch))
                except Exception as error:  # Whatever it is, later batches must get their turn.
                    self._outbox.fail(batch, type(error).__name__, str(error) or repr(error))
            self._outbox.report()

    @property
    def _forked(self) -> bool:
        """Under gevent this is a greenlet, and a child process inherits it."""
        return os.getpid() != self._pid

    def _deliver(self, batch: JsonBatch) -> Steps[None]:
        """Settle the batch, or leave it or its halves to be sent in another way."""
        try:
            reply = yield from self._post(batch)
        except RefusedError as error:
            if "position" in error.problem and batch.fault is None:
                # Skipping bad updates from the start would not tell what is wrong with them.
                batch.fault = str(error).removeprefix(f"position {error.problem['position']}: ")
                # An unanswered attempt may have met other limits, or another clock, and passed.
                batch.doubted = self._headers if error.in_doubt else None
            elif error.in_doubt or batch.doubted or batch.count == 1:
                raise
            else:
                # It is too large, or some of it does not fit; unless an empty one is refused too.
                yield from self._post(JsonBatch(batch.timed, batch.grouped))
                self._outbox.halve(batch)
        else:
            self._outbox.settle(batch, reply["accepted"], reply.get("late", 0))

    def _post(self, batch: JsonBatch) -> Steps[Json]:
        # Named, the times are refused by a sketch with no event clock instead of passed over.
        query = {"time": "time" if batch.timed else None, "skip_bad": bool(batch.fault) or None}
        query["by"] = "group" if batch.grouped else None
        session, name, body = self._session, self._sketch, batch.body()
        if batch.doubted:
            steps = session.send("POST", route(name, "updates"), query, batch.doubted, body)
        else:
            steps = session.write("POST", name, "updates", query, body=body, media_type=_JSON)
        try:
            response = yield from steps
        except ClientError as error:
            self._outbox.set_doubt(self._batch, error.in_doubt)
            raise
        self._outage = False
        return document(response)

    def _carry_out(self, steps: Steps[None]) -> None:
        outcome: Outcome = None
        while not self._forked and not isinstance(step := advance(steps, outcome), StopIteration):
            if not isinstance(step, httpx.Request):
                self._outbox.report()
                self._outbox.pause(step)
            elif self._outbox.set_doubt(self._batch, step.method == "POST"):
                self._headers = step.headers
                outcome = self._send(step)
            else:
                return

    def _on_retry(self, error: ClientError) -> None:
        self._outbox.set_doubt(self._batch, error.in_doubt)
        if not self._outage:
            self._outage = True
            log.warning('the updates for "%s" are kept for another try: %s', self._sketch, error)
