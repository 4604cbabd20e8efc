"""Where the service is, and how its requests are spelled."""

import copy
import math
import re
import time
import uuid
from collections.abc import Callable, Iterable, Mapping
from datetime import date, timedelta
from typing import Any, NamedTuple
from urllib.parse import quote

import httpx

from sketch.client.errors import ClientError, NotFoundError, StaleError
from sketch.client.exchange import Steps, document, exchange
from sketch.client.replies import Json
from sketch.errors import SketchError

_LARGE_BYTES = 64 * 2**20  # The service is silent while it stores a body, so a larger gets longer.
_TICKET_SECONDS = 60  # Renewed this often, a ticket keeps up with the service's clock.
_TICKET_ATTEMPTS = 3
_TICKETS_KEPT = 10_000


class Ticket(NamedTuple):
    """Which sketch has a name, and the service's time as of `issued`, a `time.monotonic()`.

    The service refuses a write whose ticket is for a sketch that has been deleted, or is as old as
    an idempotency key that it has forgotten. So no attempt counts twice, however late it arrives.
    """

    generation: str
    time_ms: int
    issued: float

    @property
    def age(self) -> float:
        return time.monotonic() - self.issued

    def header(self) -> dict[str, str]:
        """For every attempt of a write that starts now."""
        return {"topsketch-ticket": f"{self.generation}.{self.time_ms + int(1000 * self.age)}"}


class Session:
    """A client's settings. It builds requests and sends none."""

    def __init__(
        self,
        build: Callable[..., httpx.Request],
        url: str,
        token: str | None,
        retries: int,
        max_request_bytes: int,
    ) -> None:
        if token is not None and not re.fullmatch(r"[!-~]+", token):
            raise SketchError("the token must be printable ASCII with no spaces or line breaks.")
        self._build = build
        self._url = _checked_url(url)
        self._access = {} if token is None else {"authorization": f"Bearer {token}"}
        self._retries: float = retries
        self._on_retry: Callable[[ClientError], None] | None = None
        self._tickets: dict[str, Ticket] = {}
        self.max_request_bytes = max_request_bytes

    @property
    def address(self) -> str:
        """The URL without any password in it."""
        return str(self._url.copy_with(userinfo=b""))

    def persistent(self, on_retry: Callable[[ClientError], None]) -> "Session":
        """A session that retries for as long as its steps are carried out."""
        twin = copy.copy(self)
        twin._retries, twin._on_retry = math.inf, on_retry
        return twin

    def send(
        self,
        method: str,
        path: str,
        query: Mapping[str, object] | None = None,
        headers: Mapping[str, str] | None = None,
        body: bytes | None = None,
    ) -> Steps[httpx.Response]:
        request = self.request(method, path, query, headers, body)
        if body and len(body) > _LARGE_BYTES and (waits := request.extensions["timeout"])["read"]:
            waits["read"] *= len(body) / _LARGE_BYTES
        return exchange(request, self._retries, self._on_retry)

    def request(
        self,
        method: str,
        path: str,
        query: Mapping[str, object] | None = None,
        headers: Mapping[str, str] | None = None,
        body: bytes | Iterable[bytes] | None = None,
    ) -> httpx.Request:
        given = {
            name: as_parameter(value) for name, value in (query or {}).items() if value is not None
        }
        return self._build(
            method,
            str(self._url).rstrip("/") + path,
            params=given,
            headers={**self._access, **(headers or {})},
            content=body,
        )

    def get(self, path: str, query: Mapping[str, object] | None = None) -> Steps[Json]:
        return document((yield from self.send("GET", path, query)))

    def write(
        self,
        method: str,
        name: str,
        verb: str,
        query: Mapping[str, object],
        *,
        key: str | None = None,
        body: bytes | None = None,
        media_type: str | None = None,
    ) -> Steps[httpx.Response]:
        """Every attempt carries the same key and ticket, so the service applies at most one."""
        headers = {"idempotency-key": key or uuid.uuid4().hex}
        headers |= {"content-type": media_type} if media_type else {}
        ticket, attempts = self._tickets.get(name), 0
        while True:
            if ticket is None or ticket.age > _TICKET_SECONDS:
                ticket = yield from self.new_ticket(name)
            try:
                steps = self.send(method, route(name, verb), query, headers | ticket.header(), body)
                return (yield from steps)
            except StaleError as error:
                self._tickets.pop(name, None)
                ticket, attempts = None, attempts + 1
                # If every attempt was refused, the write can start afresh.
                if error.in_doubt or attempts == _TICKET_ATTEMPTS:
                    raise

    def new_ticket(self, name: str) -> Steps[Ticket]:
        try:
            reply = yield from self.get(route(name, "ticket"))
        except NotFoundError:
            # Either the sketch is missing, which the write will be told, or the service is of
            # version 1, which takes no notice of tickets.
            return Ticket("none", 0, time.monotonic())
        generation, _, time_ms = reply["ticket"].partition(".")
        ticket = Ticket(generation, int(time_ms), time.monotonic())
        if len(self._tickets) >= _TICKETS_KEPT:
            self._tickets.clear()
        self._tickets[name] = ticket
        return ticket


def route(name: str, verb: str = "") -> str:
    """The path of a sketch, or of one of its verbs."""
    # Servers and proxies decode %2F and resolve dots, so quoting cannot keep these in place.
    if name in ("", ".", "..") or "/" in name:
        raise SketchError(f"{name!r:.60} cannot name a sketch; use letters, digits, - and _.")
    return f"/v1/sketches/{quote(name, safe='', errors='replace')}/{verb}".rstrip("/")


def check_key(key: str | None) -> None:
    """The service takes 255 characters, which leaves room to number the parts of a large update."""
    if key is not None and not re.fullmatch(r"[!-~]{1,200}", key):
        raise SketchError("idempotency_key must be 1 to 200 ASCII characters with no spaces.")


def _checked_url(text: str) -> httpx.URL:
    refusal = SketchError("the service's URL must look like http://127.0.0.1:8000.")
    try:
        url = httpx.URL(text)
    except (httpx.InvalidURL, UnicodeError):
        raise refusal from None
    if url.scheme not in ("http", "https") or not url.host or url.query or url.fragment:
        raise refusal
    if (url.port or 0) > 65535:
        raise refusal
    return url


def as_parameter(value: Any) -> Any:
    """Times and durations as the service reads them; other values as they are."""
    if isinstance(value, timedelta):
        return f"{value / timedelta(milliseconds=1):f}ms"
    return value.isoformat() if isinstance(value, date) else value
