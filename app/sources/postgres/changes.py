"""Following a table: each old row is taken back, and each new one added."""

import time

import msgspec

from app.sources.postgres.catalog import DivergedError, Shape, Table
from app.sources.postgres.pgoutput import Begin, Change, Commit, Relation, Truncate
from app.sources.postgres.rows import Rows
from app.sources.postgres.server import Connection, end_of_wal, lsn_text
from app.sources.postgres.slot import Keepalive, Slot
from app.sources.target import GATHER_SECONDS, Target

_WAIT_SECONDS = 0.1


class Place(msgspec.Struct, frozen=True, tag="postgres/1"):
    """All that committed before `lsn`, and the first `changes` of what commits at it.

    Without a `shape` nothing is counted yet: the place only claims the slot for this sketch.
    """

    history: str
    lsn: int
    changes: int = 0
    shape: Shape | None = None
    #: Tells one claim from the next, so that the copy of a reader that has died cannot land late.
    claim: str = ""


class Changes:
    """The stream of one slot, from the stored place on."""

    def __init__(
        self, target: Target, source: str, sql: Connection, table: Table, slot: Slot, stored: Place
    ) -> None:
        self._target, self._source, self._sql = target, source, sql
        self._table, self._slot, self._stored = table, slot, stored
        self._rows = Rows(target, table)
        self._shape = table.shape(slot.name, stored.shape)
        #: For each relation, where the used columns are in its rows.
        self._layouts: dict[int, list[int]] = {}
        #: The last change received, as an LSN and a count, and whether its transaction goes on.
        self._received, self._within = (stored.lsn, stored.changes), False
        self._number = 0, 0

    def send(self, follows: bool) -> None:
        """For ever, or else up to what has been committed by now."""
        goal = None if follows else end_of_wal(self._sql)
        self._slot.start(self._stored.lsn)
        sent = time.monotonic()
        while goal is None or self._received[0] < goal or self._within:
            event = self._slot.receive(_WAIT_SECONDS)
            self._handle(event)
            # A transaction is split only if it is large, so that readers rarely see half of one.
            is_full = self._rows.size >= self._target.step_bytes * (1 + self._within)
            is_ripe = self._rows.size and time.monotonic() - sent >= GATHER_SECONDS
            is_due = self._target.is_due(self._source)
            if is_full or ((is_ripe or is_due) and not self._within):
                self._move()
                sent = time.monotonic()
        self._move()

    def _handle(self, event: object) -> None:
        match event:
            case Change():
                self._number = self._number[0], self._number[1] + 1
                if self._number > self._received:
                    self._add(event)
                    self._received = self._number
            case Begin(commit):
                self._number, self._within = (commit, 0), True
            case Commit(end):
                self._received, self._within = max(self._received, (end, 0)), False
            case Keepalive(sent, wants_reply):
                if not self._within:
                    self._received = max(self._received, (sent, 0))
                if wants_reply:
                    self._reply()
            case Relation():
                self._learn(event)
            case Truncate():
                raise DivergedError(f"{self._table.name} was truncated")

    def _reply(self) -> None:
        """A server that is shutting down waits until all that it has sent is confirmed."""
        if self._within or self._received[0] == self._stored.lsn:
            self._slot.confirm(self._stored.lsn)
        else:
            self._move()

    def _learn(self, relation: Relation) -> None:
        table = self._table
        if relation.oid not in table.parts:
            self._shape = table.shape(self._slot.name, self._shape)
        if relation.oid not in table.parts:
            raise DivergedError(f"a partition of {table.name} was dropped or detached")
        for name in set(table.used) - set(relation.columns):
            raise DivergedError(f'the column "{name}" of {table.name} was dropped or renamed')
        self._layouts[relation.oid] = [relation.columns.index(name) for name in table.used]

    def _add(self, change: Change) -> None:
        if not change.whole:
            name = self._table.name
            raise DivergedError(f"a row of {name} changed while its REPLICA IDENTITY was not FULL")
        layout = self._layouts[change.oid]
        old, new = (row and [row[index] for index in layout] for row in (change.old, change.new))
        if old != new:
            for row, sign in (old, -1), (new, 1):
                if row:
                    self._rows.add(row, sign)

    def _move(self) -> None:
        """The slot is advanced only after the service has the rows."""
        self._shape = self._table.shape(self._slot.name, self._shape)
        place = Place(self._stored.history, *self._received, self._shape)
        chunk = self._rows.take() if self._rows.size else None
        lag = max(end_of_wal(self._sql) - place.lsn, 0)
        self._target.move(self._source, place, chunk, f"LSN {lsn_text(place.lsn)}", lag)
        self._stored = place
        self._slot.confirm(place.lsn, ask=True)
