"""What the parts of a table's reader share while its connection to the database lasts."""

from dataclasses import dataclass

from app.sources.postgres.guard import Guard
from app.sources.postgres.publication import Publication
from app.sources.postgres.server import Connection, Server
from app.sources.postgres.slot import Slot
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
