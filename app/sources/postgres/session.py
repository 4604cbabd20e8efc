"""What the parts of a table's reader share while its connection to the database lasts."""

from dataclasses import dataclass

from app.sources.postgres.guard import Guard
from app.sources.postgres.place import Place
from app.sources.postgres.publication import Publication
from app.sources.postgres.server import Connection, Server
from app.sources.postgres.slot import Slot
from app.sources.progress import Progress
from app.sources.target import Target


@dataclass(frozen=True)
class Session:
    """`sql` is the ordinary connection, which holds the slot's lock. `table` is qualified."""

    target: Target
    source: str
    table: str
    server: Server
    sql: Connection
    slot: Slot
    publication: Publication
    guard: Guard

    @property
    def progress(self) -> Progress:
        return self.target.progress

    def note_recovering(self, place: Place, note: str) -> None:
        """Store a place with no updates, and have the sketch's answers say that they are stale."""
        self.target.move(self.source, place, None, note, state="recovering")
