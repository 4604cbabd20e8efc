"""A client of the service, blocking or async, with the library's verbs and types.

    with Client("http://127.0.0.1:8000") as client:
        client.create("orders", k=100, key_type="text")
        client.update("orders", ["tea", "jam", "tea"], [5, 3, -4])
        client.top("orders")

Each verb is written once, in `verbs`, as a generator that yields the requests it needs. The two
classes in `drivers` differ only in how they wait.
"""

from sketch.client.drivers import AsyncClient, Client
from sketch.client.errors import (
    AccessError,
    BusyError,
    ClientError,
    ConflictError,
    NotFoundError,
    PositionError,
    RefusedError,
    ServiceError,
    StaleError,
    UnreachableError,
)
from sketch.client.positions import Move, Source
from sketch.client.replies import Description, Receipt
from sketch.client.writer.tally import WriterCounts
from sketch.client.writer.writers import AsyncWriter, Writer

__all__ = [
    "AccessError",
    "AsyncClient",
    "AsyncWriter",
    "BusyError",
    "Client",
    "ClientError",
    "ConflictError",
    "Description",
    "Move",
    "NotFoundError",
    "PositionError",
    "Receipt",
    "RefusedError",
    "ServiceError",
    "Source",
    "StaleError",
    "UnreachableError",
    "Writer",
    "WriterCounts",
]
