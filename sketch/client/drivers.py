"""The two clients: the same verbs, carried out by blocking or by awaiting."""

import asyncio
import os
import time
from collections.abc import Callable, Coroutine
from functools import partial, wraps
from typing import Any, Concatenate, Generic, ParamSpec, Self, TypeVar, cast

import httpx

from sketch.client import verbs
from sketch.client.exchange import Outcome, Steps
from sketch.client.session import Session
from sketch.errors import SketchError

P = ParamSpec("P")
T = TypeVar("T")
Http = TypeVar("Http", httpx.Client, httpx.AsyncClient)
Verb = Callable[Concatenate[Session, P], Steps[T]]

_POOLS = httpx.HTTPTransport, httpx.AsyncHTTPTransport


class _Driver(Generic[Http]):
    _open: type[Http]

    def __init__(
        self,
        url: str = "http://127.0.0.1:8000",
        *,
        token: str | None = None,
        timeout: float = 60,
        retries: int = 8,
        max_request_bytes: int = 32 * 2**20,
        **http_options: Any,
    ) -> None:
        """Connect on first use.

        Args:
            url: The service, with any path that a proxy puts in front of `/v1`.
            token: A read or a write token.
            timeout: Seconds that one attempt may wait without progress.
            retries: Further attempts after a lost connection, a 429 or a 502 to 504.
            max_request_bytes: An `update` with more data than this goes in several requests.
            http_options: For httpx's client: `verify`, `proxy`, `headers` and so on.
        """
        self._connect: Callable[[], Http] = partial(self._open, timeout=timeout, **http_options)
        given = [http_options.get("transport"), *(http_options.get("mounts") or {}).values()]
        self._given_pools = [transport for transport in given if isinstance(transport, _POOLS)]
        # By process. Those of a parent are kept untouched: closing an asyncio connection, as
        # collecting it may, would take it out of the event loop that the parent still runs.
        self._by_process: dict[int, Http] = {os.getpid(): self._connect()}
        self._session = Session(
            lambda *args, **kwargs: self._http.build_request(*args, **kwargs),
            url,
            token,
            retries,
            max_request_bytes,
        )

    @property
    def _http(self) -> Http:
        """This process's own connections. On one shared by a fork, answers go to either side."""
        if (pid := os.getpid()) not in self._by_process:
            self._leave_given_pools()
            self._by_process.setdefault(pid, self._connect())
        return self._by_process[pid]

    def _leave_given_pools(self) -> None:
        """A transport from the caller cannot be made again, so it must drop its connections."""
        for transport in self._given_pools:
            if isinstance(transport, httpx.AsyncHTTPTransport):
                raise SketchError(
                    "an AsyncClient with a transport of your own cannot be used across a fork; "
                    "make it after the fork, or give it verify, proxy or limits instead."
                )
            transport.close()  # Only this process's copies of the sockets.

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._session.address!r})"


def _blocking(verb: Verb[P, T]) -> Callable[Concatenate["Client", P], T]:
    @wraps(verb)
    def method(self: "Client", /, *args: P.args, **kwargs: P.kwargs) -> T:
        steps = verb(self._session, *args, **kwargs)
        outcome: Outcome = None
        while not isinstance(step := _advance(steps, outcome), StopIteration):
            if isinstance(step, httpx.Request):
                try:
                    outcome = self._http.send(step)
                except httpx.RequestError as error:
                    outcome = error
            else:
                time.sleep(step)
        return cast(T, step.value)

    return method


def _awaitable(verb: Verb[P, T]) -> Callable[Concatenate["AsyncClient", P], Coroutine[Any, Any, T]]:
    @wraps(verb)
    async def method(self: "AsyncClient", /, *args: P.args, **kwargs: P.kwargs) -> T:
        steps = verb(self._session, *args, **kwargs)
        outcome: Outcome = None
        # In a thread, because a step may encode millions of updates or compile a kernel.
        while not isinstance(
            step := await asyncio.to_thread(_advance, steps, outcome), StopIteration
        ):
            if isinstance(step, httpx.Request):
                try:
                    outcome = await self._http.send(step)
                except httpx.RequestError as error:
                    outcome = error
            else:
                await asyncio.sleep(step)
        return cast(T, step.value)

    return method


def _advance(steps: Steps[T], outcome: Outcome) -> httpx.Request | float | StopIteration:
    try:
        return steps.send(outcome)
    except StopIteration as finished:
        return finished


class Client(_Driver[httpx.Client]):
    """A blocking client. Threads may share one, and it may be used on both sides of a fork."""

    _open = httpx.Client

    create = _blocking(verbs.create)
    describe = _blocking(verbs.describe)
    list = _blocking(verbs.listing)
    delete = _blocking(verbs.delete)
    update = _blocking(verbs.update)
    merge = _blocking(verbs.merge)
    subtract = _blocking(verbs.subtract)
    move = _blocking(verbs.move_alone)
    position = _blocking(verbs.position)
    sources = _blocking(verbs.sources)
    remove_source = _blocking(verbs.remove_source)
    top = _blocking(verbs.top)
    combined_top = _blocking(verbs.combined_top)
    changes = _blocking(verbs.changes)
    estimate = _blocking(verbs.estimate)
    history = _blocking(verbs.history)
    snapshot = _blocking(verbs.snapshot)

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncClient(_Driver[httpx.AsyncClient]):
    """A client for asyncio. Tasks may share one."""

    _open = httpx.AsyncClient

    create = _awaitable(verbs.create)
    describe = _awaitable(verbs.describe)
    list = _awaitable(verbs.listing)
    delete = _awaitable(verbs.delete)
    update = _awaitable(verbs.update)
    merge = _awaitable(verbs.merge)
    subtract = _awaitable(verbs.subtract)
    move = _awaitable(verbs.move_alone)
    position = _awaitable(verbs.position)
    sources = _awaitable(verbs.sources)
    remove_source = _awaitable(verbs.remove_source)
    top = _awaitable(verbs.top)
    combined_top = _awaitable(verbs.combined_top)
    changes = _awaitable(verbs.changes)
    estimate = _awaitable(verbs.estimate)
    history = _awaitable(verbs.history)
    snapshot = _awaitable(verbs.snapshot)

    async def aclose(self) -> None:
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()
