"""Following a table: each old row is taken back, and each new one added."""

import time

from msgspec.structs import replace

from app.readers import Chunk, ReadError
from app.sources.postgres.catalog import Table
from app.sources.postgres.pgoutput import (
    CHANGE_HEADER,
    Begin,
    Change,
    Commit,
    Relation,
    Truncate,
)
from app.sources.postgres.place import Landmark, Place, rewound
from app.sources.postgres.rows import RowReader
from app.sources.postgres.server import Connection, DivergedError, end_of_wal, lsn_text
from app.sources.postgres.session import Session
from app.sources.postgres.stream import Event, Keepalive, Stream, may_be_standby
from app.sources.postgres.tuples import Tuples
from app.sources.target import GATHER_SECONDS


class Changes:
    """One stream from the slot, from the `stored` place on.

    It starts a little earlier if the slot allows, at the place's landmark. Until it is back at the
    place, it only checks that the server's WAL is the one that was counted.
    """

    def __init__(
        self, session: Session, replication: Connection, table: Table, stored: Place
    ) -> None:
        self.stored = stored
        self._session, self._table, self._target = session, table, session.target
        self._stream = Stream(replication, session.slot.name)
        self._rows, self._tuples = RowReader(session.target, table), Tuples()
        self._shape = table.shape(stored.shape)
        self._chunks: list[Chunk] = []
        self._size = 0  # About the bytes of the chunks.
        self._landmark = landmark = stored.landmark
        self._start = max(session.slot.confirmed() or 0, landmark.lsn) if landmark else stored.lsn
        self._awaits_landmark = bool(landmark and landmark.time and landmark.lsn == self._start)
        #: The last change received, as an LSN and a count.
        self._received = self._start, 0
        #: The transaction that is arriving, and how many of its changes were counted before.
        self._transaction: Begin | None = None
        self._counted = 0
        #: Whether the slot is behind the stored place, and cannot be advanced through the stream.
        self.holds_wal = False

    def send(self, goal: int | None, seconds: float) -> bool:
        """Follow the stream, and return True once all before the LSN `goal` is stored.

        Returns False if it still `holds_wal` after `seconds`, so that the caller can advance the
        slot.
        """
        started = sent = time.monotonic()
        self._session.slot.await_release()
        for event in self._stream.events(self._start):
            if isinstance(event, Change):
                self._add(event)
                continue
            self._handle(event)
            self._session.guard.check()
            now, step = time.monotonic(), self._target.step_bytes
            has_gathered = now - sent >= GATHER_SECONDS and not self._transaction
            if has_gathered or len(self._tuples.data) >= step // 2:
                self._decode()
            if goal is not None and self._received[0] >= goal and not self._transaction:
                self._store_received()
                return True
            # A transaction is split only if it is large, so that readers rarely see half of one.
            is_full = self._size >= step * (2 if self._transaction else 1)
            is_due = self._target.is_due(self._session.source)
            if is_full or (has_gathered and (self._chunks or is_due)):
                self._store_received()
                sent = time.monotonic()
                if self.holds_wal and not self._transaction and sent - started >= seconds:
                    break
            elif is_due and self._transaction:
                self._store(self.stored, None)
        return False

    def _handle(self, event: Event | None) -> None:
        match event:
            case Begin(commit):
                stored = self.stored
                self._transaction, self._received = event, (commit, 0)
                self._counted = stored.changes if commit == stored.lsn else 0
            case Commit(end):
                self._transaction = None
                self._received_up_to(end)
            case Keepalive(sent) if not self._transaction:
                self._received_up_to(sent)
            case Relation():
                self._on_relation(event)
            case Truncate():
                raise DivergedError(f"{self._table.name} was truncated")

    def _add(self, change: Change) -> None:
        commit, number = self._received
        self._received = commit, number + 1
        if number == 0:
            self._note_transaction()
        if commit < self.stored.lsn or number < self._counted:
            return
        kind, relation, first_tuple = CHANGE_HEADER.unpack_from(change)
        if kind != b"I" and first_tuple != b"O":  # The old row's key alone, or not even that.
            name = self._table.name
            raise DivergedError(f"a row of {name} changed while its REPLICA IDENTITY was not FULL")
        self._tuples.add(relation, change)

    def _note_transaction(self) -> None:
        """Make the transaction the new landmark, unless it shows that the WAL was rewritten."""
        assert self._transaction
        landmark = Landmark(*self._transaction)
        is_counted = landmark.lsn < self.stored.lsn or self._counted
        if (is_counted or self._awaits_landmark) and self._landmark not in (landmark, None):
            raise rewound()
        self._landmark, self._awaits_landmark = landmark, False

    def _received_up_to(self, lsn: int) -> None:
        """Note that all that commits before `lsn` has been received."""
        if self._awaits_landmark and lsn > self._start:
            raise rewound()
        self._received = max(self._received, (lsn, 0))

    def _on_relation(self, relation: Relation) -> None:
        """Note where the used columns are in the tuples of the table, or of a partition."""
        table = self._table
        if relation.oid not in table.relations:
            self._shape = table.shape(self._shape)
        if relation.oid not in table.relations:
            raise DivergedError(f"a partition of {table.name} was dropped or detached")
        if missing := [name for name in table.used if name not in relation.columns]:
            raise DivergedError(f'the column "{missing[0]}" of {table.name} was dropped or renamed')
        self._tuples.lay_out(relation.oid, [relation.columns.index(name) for name in table.used])

    def _decode(self) -> None:
        if self._tuples.data:
            columns, signs = self._tuples.take()
            if len(signs):
                try:
                    self._chunks.append(self._rows.read(columns, signs))
                except ReadError:
                    self._table.shape(self._shape)  # The column may have been retyped since.
                    raise
                self._size += signs.nbytes + sum(column.nbytes for column in columns)

    def _store_received(self) -> None:
        """Store what has been received. The slot is advanced only after the service has it."""
        session, table = self._session, self._table
        self._decode()
        self._shape = table.shape(self._shape)
        if table.warning:
            self._target.progress.complain(f"warning: {table.warning}")
        if self._received < (self.stored.lsn, self.stored.changes):
            self._store(self.stored, None)
            return
        lsn, changes = self._received
        place = replace(
            self.stored, lsn=lsn, changes=changes, shape=self._shape, landmark=self._landmark
        )
        self._store(place, Chunk.concat(self._chunks) if self._chunks else None)
        self.stored, self._chunks, self._size = place, [], 0
        if may_be_standby(session.sql):
            self.holds_wal = lsn > self._start
        else:
            self._stream.confirm(lsn)

    def _store(self, place: Place, chunk: Chunk | None) -> None:
        lag = max(end_of_wal(self._session.sql) - place.lsn, 0)
        self._target.move(self._session.source, place, chunk, f"LSN {lsn_text(place.lsn)}", lag)
