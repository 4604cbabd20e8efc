"""A table's reader: copy the table, follow it, and copy it again whenever following fails."""

import time
from contextlib import suppress

from msgspec.structs import replace

from app.sources.digests import digest
from app.sources.errors import GoneError, OutageError, SourceError
from app.sources.loop import Reader
from app.sources.postgres.backoff import Backoff
from app.sources.postgres.catalog import Table, oid_of, qualified
from app.sources.postgres.changes import Changes
from app.sources.postgres.copying import copy_table, remind_of_slot
from app.sources.postgres.guard import Guard
from app.sources.postgres.place import Place
from app.sources.postgres.publication import Publication
from app.sources.postgres.server import (
    Connection,
    DivergedError,
    Server,
    UnfitError,
    end_of_wal,
    translated_errors,
)
from app.sources.postgres.session import Session
from app.sources.postgres.slot import Slot, require_replication
from app.sources.target import HEARTBEAT_SECONDS, Target
from sketch.client import ClientError

# A slot that has to be advanced between streams is given at most a twentieth of the time.
_STREAM_TO_ADVANCE = 20


class FollowedTable(Reader):
    """One reader at a time works. Any others wait, and take over when its connection ends.

    Use it in a `with` block, whose end takes out of the database what can no longer be of use.
    """

    def __init__(
        self, url: str, table: str, source: str | None, follows: bool, recopy: bool = True
    ) -> None:
        self.follows, self._recopy = follows, recopy
        self._server, self._table, self._source = Server(url), table, source
        self._session: Session | None = None
        self._owns_slot = False
        self._backoff = Backoff()
        self._stream_seconds = HEARTBEAT_SECONDS
        self._is_pausing = False  # The stream was ended only so that the slot could be advanced.

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if session := self._session:
            session.guard.close()
            if isinstance(error, Exception) and self._owns_slot:
                with suppress(OutageError, SourceError, ClientError):
                    self._clean_up(session, error)

    def run(self, target: Target) -> None:
        with self._server.connect() as sql:
            require_replication(sql)
            session = self._session = self._new_session(target, sql)
            slot = session.slot
            while not slot.lock(seconds=0.5):
                target.started = True
                target.progress.complain(f"another reader has the slot {slot.name}; waiting.")
            session.guard.withdrawal = None  # The reader before this one may have made it good.
            while not self._attempt(session):
                pass

    def drop(self, sketch: str) -> str:
        """Drop the slot and the publication, and say so.

        The position stays, so that no second copy is added to the first.
        """
        with self._server.connect() as sql:
            require_replication(sql)
            slot = Slot(sql, sketch, self._names(sql)[1])
            if not slot.lock(seconds=1):
                raise SourceError(f"a reader is using the slot {slot.name}; stop it first.")
            return _drop(sql, slot) or f"there is no slot or publication {slot.name}."

    def _names(self, sql: Connection) -> tuple[str, str]:
        """The names of the table and the source. They are settled once, as the table may go."""
        if self._session:
            return self._session.table, self._session.source
        table = qualified(sql, self._table)
        return table, self._source or f"postgres:{sql.info.dbname}:{table}"

    def _new_session(self, target: Target, sql: Connection) -> Session:
        table, source = self._names(sql)
        slot = Slot(sql, target.name, source)
        complain = target.progress.complain
        guard = self._session.guard if self._session else Guard(self._server, slot.name, complain)
        publication = Publication(sql, slot.name)
        return Session(target, source, table, self._server, sql, slot, publication, guard)

    def _attempt(self, session: Session) -> bool:
        """Go on from the stored place, on a new replication connection. True if all is done."""
        place = session.target.position(session.source, Place)
        try:
            with self._server.connect(replication="database") as replication:
                origin = Place.origin(replication, session.table)
                place = self._checked(session, place, origin)
                session.guard.withdraw_if_harmful(session.publication)
                if place is None or place.divergence:
                    place = self._copy(session, replication, origin, place)
                    if place.divergence:
                        return False
                session.guard.check()
                place.require_unbroken(session.sql, origin.history, session.slot)
                changes = self._changes(session, replication, place)
                goal = None if self.follows else end_of_wal(session.sql)
                with session.guard.streaming(replication):
                    is_done = changes.send(goal, self._stream_seconds)
        except DivergedError as error:
            self._abandon(session, place, str(error))
            return False
        if changes.holds_wal:
            self._is_pausing = True
            started = time.monotonic()
            session.slot.advance(changes.stored.lsn)
            took = time.monotonic() - started
            self._stream_seconds = max(HEARTBEAT_SECONDS, _STREAM_TO_ADVANCE * took)
        return is_done

    def _checked(self, session: Session, place: Place | None, origin: Place) -> Place | None:
        """The place of what is counted, if anything is. Refuses what seems to be a mistake."""
        self._owns_slot = False
        if place is None and session.slot.exists():
            raise SourceError(
                f'the slot {session.slot.name} exists, but "{session.target.name}" does not know '
                "it. If it served a sketch that has been deleted, run this command with --drop "
                "first. If it serves another service, give this one another --source."
            )
        if place and place.shape:
            self._refuse_other_table(session, place, origin)
            place = replace(place, address=origin.address, name=origin.name)
            if session.slot.exists():
                remind_of_slot(session)
        elif self._source is None:
            _refuse_second_name(session, origin)
        self._owns_slot = True
        return place if place and place.shape else None

    def _refuse_other_table(self, session: Session, place: Place, origin: Place) -> None:
        """Refuse to go on from another table's place. A new copy would wipe its counts out."""
        is_named_alike = place.name == origin.name if place.name else self._source is None
        is_renamed = _is_counted(session, place) and session.slot.confirmed() is not None
        is_same_server = place.cluster == origin.cluster or place.address == origin.address
        is_same_table = is_named_alike or is_renamed
        # A server that was restored from a dump is another cluster, but has the publication.
        if not (is_same_table and (is_same_server or session.publication.exists())):
            session.target.disown(session.source)
            raise SourceError(
                f'the source "{session.source}" of "{session.target.name}" was counted from '
                "another table or server. To count this one as well, give it a --source of its "
                "own; to count it instead, delete the sketch."
            )

    def _copy(
        self, session: Session, replication: Connection, origin: Place, old: Place | None
    ) -> Place:
        """The place of the new copy; or still `old`, if the table is not yet fit for one."""
        if old and (refusal := self._refusal_to_copy(session)):
            raise SourceError(
                f"{old.divergence}, so the sketch no longer matches the table. {refusal}"
            )
        while not self._backoff.wait(HEARTBEAT_SECONDS):
            if old:
                session.note_recovering(old, old.divergence)
        try:
            with self._backoff.attempt(), translated_errors():
                table = Table(session.sql, session.table, session.publication)
                return copy_table(session, replication, table, origin, old)
        except UnfitError as error:
            if not (old and self.follows):
                raise
            session.slot.drop()
            session.progress.complain(f"cannot copy yet, and will keep trying: {error}")
            session.note_recovering(old, str(error))
            return old

    def _changes(self, session: Session, replication: Connection, place: Place) -> Changes:
        try:
            table = Table(session.sql, session.table, session.publication, or_renamed=True)
            changes = Changes(session, replication, table, place)
        except UnfitError as error:  # The table or a column has gone.
            raise DivergedError(str(error).partition(";")[0].rstrip(".")) from None
        if self.follows and not self._is_pausing:
            session.progress.say(f"following {table.name}.")
        self._is_pausing = False
        return changes

    def _abandon(self, session: Session, place: Place | None, cause: str) -> None:
        """Give the stream up. The slot goes first, which no crash can then undo."""
        session.progress.say(f"{cause}.")
        if place:
            session.slot.drop()
            session.progress.reminder = None
            session.note_recovering(place.diverged(cause), cause)

    def _refusal_to_copy(self, session: Session) -> str | None:
        """Why a new copy must not replace the sketch, and what to do then."""
        if refusal := session.target.refusal_to_replace(session.source):
            return refusal
        return None if self._recopy else "To copy the table again, run this without --no-recopy."

    def _clean_up(self, session: Session, error: Exception) -> None:
        """After a stop, keep the slot only for a later run that expects it or depends on it."""
        with self._server.connect() as sql:
            slot = Slot(sql, session.target.name, session.source)
            if not slot.lock(seconds=2):
                return
            is_useless = isinstance(error, GoneError) or not slot.exists()
            if is_useless or (self.follows and not self._refusal_to_copy(session)):
                session.progress.reminder = _drop(sql, slot)


def _drop(sql: Connection, slot: Slot) -> str | None:
    """Drop the slot and the publication, and say which of them there were."""
    found = {"slot": slot.drop(), "publication": Publication(sql, slot.name).drop()}
    dropped = " and the ".join(kind for kind in found if found[kind])
    return f"dropped the {dropped} {slot.name}." if dropped else None


def _is_counted(session: Session, place: Place) -> bool:
    """Whether `place` is of the table that has the name now."""
    shape = place.shape
    return shape is not None and shape.table == digest(oid_of(session.sql, session.table))


def _refuse_second_name(session: Session, origin: Place) -> None:
    """Refuse a table that was counted under an earlier name, as it would be counted twice."""
    here = f"postgres:{session.sql.info.dbname}:"
    for source, place in session.target.places(Place).items():
        is_elsewhere = source.startswith("postgres:") and not source.startswith(here)
        if place.history == origin.history and _is_counted(session, place) and not is_elsewhere:
            raise SourceError(
                f'{session.table} is counted already, as the source "{source}"; give that --source.'
            )
