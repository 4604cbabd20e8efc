"""A table's position: where its stream stands, and what shows that it is still the same stream."""

from typing import NamedTuple, Self

import msgspec

from app.sources.digests import digest, machine_if_local
from app.sources.postgres.catalog import Shape
from app.sources.postgres.server import Connection, DivergedError, end_of_wal, first_row, lsn_text
from app.sources.postgres.slot import Slot

_CAUSE_BYTES = 130  # What a position has room for.


class Landmark(NamedTuple):
    """The commit of the latest transaction counted and its time, or the copy's LSN and no time.

    A server that is put back to a snapshot of its disk writes other transactions at the same LSNs.
    Only the absence of this one gives that away.
    """

    lsn: int
    time: int | None = None


class Place(msgspec.Struct, frozen=True, tag="postgres/1", omit_defaults=True):
    """All that committed before `lsn`, and the first `changes` of what commits at it.

    Without a `shape` nothing is counted yet: the place only claims the slot for this sketch.
    Version 2 stored the fields up to `claim`.
    """

    #: The cluster and its timeline, which a failover or a recovery to a point in time changes.
    history: str
    lsn: int
    changes: int = 0
    shape: Shape | None = None
    #: Tells one claim from the next, so that the copy of a reader that has died cannot land late.
    claim: str = ""
    landmark: Landmark | None = None
    #: Digests of the server's address, and of the database's and the table's names.
    address: str = ""
    name: str = ""
    #: Why the sketch waits for a new copy, if it does. `lsn` is then 0, which no slot can serve.
    divergence: str = ""

    @classmethod
    def origin(cls, replication: Connection, table: str) -> Self:
        """The place at which nothing of this table, on this server, is counted."""
        found, info = first_row(replication, "IDENTIFY_SYSTEM"), replication.info
        address = digest(machine_if_local(info.host), info.host, info.port)
        name = digest(info.dbname, table)
        return cls(f"{found.systemid}/{found.timeline}", 0, address=address, name=name)

    @property
    def cluster(self) -> str:
        return self.history.partition("/")[0]

    def diverged(self, cause: str) -> Self:
        """The place of a sketch that waits for a new copy, for this cause."""
        while len(msgspec.json.encode(cause)) > _CAUSE_BYTES:
            cause = f"{cause[:-2]}…"
        return msgspec.structs.replace(self, lsn=0, changes=0, landmark=None, divergence=cause)

    def require_unbroken(self, connection: Connection, history: str, slot: Slot) -> None:
        """Raise `DivergedError` unless the slot can stream all that follows this place.

        The server would just start at its own position, without a word about the gap.
        """
        confirmed, landmark = slot.confirmed(), self.landmark
        if self.history != history:
            raise DivergedError("the server has failed over, or was restored from a back-up")
        if confirmed is None:
            raise DivergedError(f"the slot {slot.name} was dropped, or has lost its WAL")
        if confirmed > self.lsn:
            raise DivergedError(
                f"the slot is at {lsn_text(confirmed)} and the sketch only at "
                f"{lsn_text(self.lsn)}, as after a restore of the sketch"
            )
        is_older_slot = landmark and landmark.time is None and confirmed < landmark.lsn
        if is_older_slot or self.lsn > end_of_wal(connection):
            raise rewound()


def rewound() -> DivergedError:
    return DivergedError("the server has lost WAL, as when it is restored from a back-up")
