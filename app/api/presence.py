"""Stopping the work of a client that has left."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from functools import partial
from typing import Any, ParamSpec, Self, TypeVar

from fastapi import Request

from app.api.problems import Problem

P = ParamSpec("P")
T = TypeVar("T")

BROKEN = (
    "the request broke off at a closed connection or a malformed chunk, or ran past its "
    "Content-Length; send again what was not accepted."
)
# How long a look waits for news from the connection.
GLANCE_SECONDS = 0.005
# Work that takes less than this never pays for a look.
_SECONDS_BETWEEN_LOOKS = 0.4


class Presence:
    """A thread cannot be cancelled, so long work calls `check` between its steps.

    A commit never does, so a request that is stopped knows exactly what it has written.
    """

    def __init__(self, has_left: Callable[[], Coroutine[Any, Any, bool]]) -> None:
        self._has_left = has_left
        self._loop = asyncio.get_running_loop()
        self._next_look = time.monotonic() + _SECONDS_BETWEEN_LOOKS

    @classmethod
    def of(cls, request: Request) -> Self:
        """For a request whose body is read, or of no interest."""
        return cls(partial(has_closed, request))

    @classmethod
    def assumed(cls) -> Self:
        """For work that is shared between requests, and so goes on whoever leaves."""

        async def never() -> bool:
            return False

        return cls(never)

    def check(self) -> None:
        """Raise if the client has left. Never call it on the event loop, which it waits for."""
        if time.monotonic() < self._next_look:
            return
        if asyncio.run_coroutine_threadsafe(self._has_left(), self._loop).result():
            raise Problem(400, BROKEN)
        self._next_look = time.monotonic() + _SECONDS_BETWEEN_LOOKS

    def before(self, work: Callable[P, T]) -> Callable[P, T]:
        """`work`, left undone if the client has gone by the time that its turn comes."""

        def checked(*args: P.args, **kwargs: P.kwargs) -> T:
            self.check()
            return work(*args, **kwargs)

        return checked


async def has_closed(request: Request) -> bool:
    """Unlike `is_disconnected`, this waits: after a large body the socket is not being read."""
    with suppress(TimeoutError):
        async with asyncio.timeout(GLANCE_SECONDS):
            while (await request.receive())["type"] != "http.disconnect":
                pass
            return True
    return False
