"""Where the service is, and how its requests are spelled."""

import re
import uuid
from collections.abc import Callable, Mapping
from datetime import date, timedelta
from typing import Any
from urllib.parse import quote

import httpx

from sketch.client.exchange import Steps, document, exchange
from sketch.client.replies import Json
from sketch.errors import SketchError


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
        self._retries = retries
        self.max_request_bytes = max_request_bytes

    @property
    def address(self) -> str:
        """The URL without any password in it."""
        return str(self._url.copy_with(userinfo=b""))

    def send(
        self,
        method: str,
        path: str,
        query: Mapping[str, object] | None = None,
        headers: Mapping[str, str] | None = None,
        body: bytes | None = None,
    ) -> Steps[httpx.Response]:
        given = {name: spell(value) for name, value in (query or {}).items() if value is not None}
        request = self._build(
            method,
            str(self._url).rstrip("/") + path,
            params=given,
            headers={**self._access, **(headers or {})},
            content=body,
        )
        return exchange(request, self._retries)

    def get(self, path: str, query: Mapping[str, object] | None = None) -> Steps[Json]:
        return document((yield from self.send("GET", path, query)))

    def write(
        self, path: str, body: bytes, media_type: str, key: str | None, **query: object
    ) -> Steps[Json]:
        """Every attempt carries the same idempotency key, so the service applies at most one."""
        if key is not None and not re.fullmatch(r"[!-~]{1,200}", key):
            raise SketchError("idempotency_key must be 1 to 200 ASCII characters with no spaces.")
        headers = {"content-type": media_type, "idempotency-key": key or uuid.uuid4().hex}
        return document((yield from self.send("POST", path, query, headers, body)))


def route(name: str, verb: str = "") -> str:
    """The path of a sketch, or of one of its verbs."""
    # Servers and proxies decode %2F and resolve dots, so quoting cannot keep these in place.
    if name in ("", ".", "..") or "/" in name:
        raise SketchError(f"{name!r:.60} cannot name a sketch; use letters, digits, - and _.")
    return f"/v1/sketches/{quote(name, safe='', errors='replace')}/{verb}".rstrip("/")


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


def spell(value: Any) -> Any:
    """Times and durations as the service reads them; other values as they are."""
    if isinstance(value, timedelta):
        return f"{value / timedelta(milliseconds=1):f}ms"
    return value.isoformat() if isinstance(value, date) else value
