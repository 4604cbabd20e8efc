"""A thread that keeps the reader from harming the database, whatever the reader is waiting for."""

import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from app.sources.errors import OutageError, SourceError
from app.sources.postgres.publication import Publication
from app.sources.postgres.server import (
    Connection,
    DivergedError,
    Server,
    first_row,
    translated_errors,
)

_LOOK_SECONDS = 1.0
_IS_WAITED_FOR = """
SELECT 1 FROM pg_locks
WHERE NOT granted AND locktype = 'relation' AND %s = ANY(pg_blocking_pids(pid)) LIMIT 1
"""


class Guard:
    """Looks at the server every second, on a connection of its own, and ends three kinds of harm.

    - If the publication makes Postgres refuse the application's writes, it is dropped.
    - If a statement waits for the lock of a copy, and so holds up all later ones, the copy ends.
    - If the server is shutting down, the stream is cut. A shutdown waits for a stream's reader,
      and this one may itself be waiting for the service.
    """

    def __init__(self, server: Server, publication: str, complain: Callable[[str], None]) -> None:
        self._server, self._publication, self._complain = server, publication, complain
        #: Why the publication was dropped. Whoever creates the next one clears this.
        self.withdrawal: str | None = None
        self._lock = threading.Lock()
        self._stream: socket.socket | None = None
        self._copier: int | None = None
        self._has_ended_copy = False
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="postgres-guard", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join(5 * _LOOK_SECONDS)

    def check(self) -> None:
        """Raise if the publication has been withdrawn."""
        if self.withdrawal:
            raise DivergedError(self.withdrawal)

    def withdraw_if_harmful(self, publication: Publication) -> None:
        if not publication.obstruction():
            return
        # A new partition usually gets its replica identity with the very next statement.
        time.sleep(_LOOK_SECONDS / 2)
        if cause := publication.obstruction():
            publication.drop()
            self.withdrawal = f"the publication was withdrawn, because {cause}"
            self._complain(
                f"dropped the publication {publication.name}, which made Postgres refuse updates "
                f"and deletes, because {cause}."
            )

    @contextmanager
    def streaming(self, connection: Connection) -> Iterator[None]:
        with socket.socket(fileno=os.dup(connection.fileno())) as self._stream:
            try:
                yield
            finally:
                with self._lock:
                    self._stream = None

    @contextmanager
    def copying(self, connection: Connection) -> Iterator[None]:
        self._copier, self._has_ended_copy = connection.info.backend_pid, False
        try:
            with translated_errors():
                yield
        except OutageError:
            if not self._has_ended_copy:
                raise
            raise DivergedError("the copy gave way to a statement that locks the table") from None
        finally:
            with self._lock:
                self._copier = None

    def _watch(self) -> None:
        while not self._closing.is_set():
            try:
                with self._server.connect() as connection:
                    while not self._closing.wait(_LOOK_SECONDS):
                        self.withdraw_if_harmful(Publication(connection, self._publication))
                        self._end_copy_if_waited_for(connection)
            except OutageError:
                self._cut_stream()  # Ordinary connections are the first that a shutdown ends.
            except SourceError as error:
                self._complain(f"warning: cannot drop {self._publication} if it does harm. {error}")
            self._closing.wait(_LOOK_SECONDS)

    def _end_copy_if_waited_for(self, connection: Connection) -> None:
        with self._lock:
            if self._copier and first_row(connection, _IS_WAITED_FOR, self._copier):
                self._has_ended_copy = True
                connection.execute("SELECT pg_terminate_backend(%s)", [self._copier])

    def _cut_stream(self) -> None:
        with self._lock, suppress(OSError):
            if self._stream:
                self._stream.shutdown(socket.SHUT_RDWR)
