"""The pause before a table is copied yet again, which spares a database that keeps breaking it."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

_FIRST_PAUSE, _LONG_PAUSE, _RESET_SECONDS = 0.25, 10.0, 600.0
_LONGEST_IN_COPIES = 10


class Backoff:
    """The pause after a copy doubles with each, up to 10 s or ten times the copy's own length.

    It starts afresh once ten minutes have passed beyond a pause.
    """

    def __init__(self) -> None:
        self._pause, self._until = 0.0, -math.inf

    def wait(self, seconds: float) -> bool:
        """Sleep for at most so long, and tell whether the pause is over."""
        time.sleep(min(max(self._until - time.monotonic(), 0), seconds))
        return time.monotonic() >= self._until

    @contextmanager
    def attempt(self) -> Iterator[None]:
        started = time.monotonic()
        try:
            yield
        finally:
            took = time.monotonic() - started
            doubled = 2 * self._pause if started < self._until + _RESET_SECONDS else 0
            longest = max(_LONG_PAUSE, _LONGEST_IN_COPIES * took)
            self._pause = min(max(doubled, took, _FIRST_PAUSE), longest)
            self._until = time.monotonic() + self._pause
