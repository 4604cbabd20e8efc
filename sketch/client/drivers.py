"""The two clients: the same verbs, carried out by blocking or by awaiting."""

import asyncio
import os
import time
from collections.abc import Callable, Coroutine
from functools import partial, wraps
from typing import Any, Concatenate, Generic, ParamSpec, Self, TypeVar, cast
from weakref import WeakSet

import httpx

from sketch.client import verbs
from sketch.client.exchange import Outcome, Steps, advance
from sketch.client.session import Session
from sketch.client.writer.writers import AsyncWriter, Writer
from sketch.errors import SketchError

P = ParamSpec("P")
T = TypeVar("T")
Http = TypeVar("Http", httpx.Client, httpx.AsyncClient)
Verb = Callable[Concatenate[Session, P], Steps[T]]

_POOLS = httpx.HTTPTransport, httpx.AsyncHTTPTransport
_ASYNC_OPTIONS = "transport", "mounts", "event_hooks"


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
            timeout: Seconds that one attempt may wait without progress. A body over 64 MiB gets
                longer in proportion.
            retries: Further attempts after a lost connection, a 429 or a 502 to 504.
            max_request_bytes: An `update` with more data than this goes in several requests.
            http_options: For httpx's client: `verify`, `proxy`, `headers` and so on.
        """
        self._options = {"timeout": timeout, **http_options}
        self._connect: Callable[[], Http] = partial(self._open, **self._options)
        self._writers: WeakSet[Any] = WeakSet()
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


def _send(http: httpx.Client, request: httpx.Request) -> Outcome:
    try:
        return http.send(request)
    except httpx.RequestError as error:
        return error


def _blocking(verb: Verb[P, T]) -> Callable[Concatenate["Client", P], T]:
    @wraps(verb)
    def method(self: "Client", /, *args: P.args, **kwargs: P.kwargs) -> T:
        steps = verb(self._session, *args, **kwargs)
        outcome: Outcome = None
        while not isinstance(step := advance(steps, outcome), StopIteration):
            if isinstance(step, httpx.Request):
                outcome = _send(self._http, step)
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
            step := await asyncio.to_thread(advance, steps, outcome), StopIteration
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
    groups = _blocking(verbs.groups)
    combined_top = _blocking(verbs.combined_top)
    changes = _blocking(verbs.changes)
    explain = _blocking(verbs.explain)
    estimate = _blocking(verbs.estimate)
    history = _blocking(verbs.history)
    snapshot = _blocking(verbs.snapshot)

    def writer(self, name: str, *, memory: int | str = "32MiB", timeout: float = 10) -> Writer:
        """Takes one update at a time without waiting, and sends them in the background.

        Args:
            name: The sketch, which should exist by the time of the first update.
            memory: The most that unsent updates may take. Further ones are dropped. The batch
                being sent, of up to 4 MiB, is also copied.
            timeout: Seconds that a flush may wait, also on closing and at exit.
        """
        writer = Writer(self._session, lambda step: _send(self._http, step), name, memory, timeout)
        self._writers.add(writer)
        return writer

    def close(self) -> None:
        """Close its writers too."""
        for writer in [*self._writers]:
            writer.close()
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncClient(_Driver[httpx.AsyncClient]):
    """A client for asyncio. Tasks may share one."""

    _open = httpx.AsyncClient
    _twin: Client | None = None  # The connections of its writers.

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
    groups = _awaitable(verbs.groups)
    combined_top = _awaitable(verbs.combined_top)
    changes = _awaitable(verbs.changes)
    explain = _awaitable(verbs.explain)
    estimate = _awaitable(verbs.estimate)
    history = _awaitable(verbs.history)
    snapshot = _awaitable(verbs.snapshot)

    def writer(self, name: str, *, memory: int | str = "32MiB", timeout: float = 10) -> AsyncWriter:
        """As `Client.writer`. It too sends from a thread, so that it can flush at exit."""
        if self._twin is None:
            if given := [n for n in _ASYNC_OPTIONS if self._options.get(n)]:
                raise SketchError(
                    f"a writer sends from a thread, so it cannot use an AsyncClient's {given[0]}; "
                    "take the writer from a Client, or give verify, proxy or limits instead."
                )
            self._twin = Client(**self._options)
        twin = self._twin
        writer = AsyncWriter(
            self._session, lambda step: _send(twin._http, step), name, memory, timeout
        )
        self._writers.add(writer)
        return writer

    async def aclose(self) -> None:
        """Close its writers too."""
        for writer in [*self._writers]:
            await writer.aclose()
        if self._twin:
            self._twin.close()
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()
