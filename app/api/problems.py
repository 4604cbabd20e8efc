"""Errors as RFC 9457 problem documents."""

import asyncio
import json
import logging
from http import HTTPStatus
from typing import Any

from app.readers import ReadError, TooLargeError
from app.store import errors as store
from sketch import errors as library

MEDIA_TYPE = "application/problem+json"

# The first class that fits decides.
_STATUSES: list[tuple[type[Exception], int]] = [
    (store.UnknownSketchError, 404),
    (store.ConflictError, 409),
    (store.BacklogError, 429),
    (store.UnavailableError, 503),
    (store.DamagedError, 500),
    (store.StoreError, 422),
    (library.MismatchError, 409),
    (library.SketchError, 422),
    (TooLargeError, 413),
    (ReadError, 422),
]

log = logging.getLogger(__name__)


class Problem(Exception):
    """A refusal. `detail` names the cause, the place and the mend; `members` are added fields."""

    def __init__(
        self, status: int, detail: str, headers: dict[str, str] | None = None, **members: Any
    ) -> None:
        super().__init__(detail)
        self.status = status
        self.detail = detail
        self.members = members
        self.headers = {"retry-after": "1"} if status in (429, 503) else headers or {}

    @classmethod
    def of(cls, error: BaseException) -> "Problem":
        """What to tell the client. An error that nobody foresaw is logged instead of shown."""
        if isinstance(error, Problem):
            return error
        if isinstance(error, asyncio.CancelledError):  # only when the time to drain is up
            return cls(503, "the service stopped first; retry, a write with its Idempotency-Key.")
        status = next((status for kind, status in _STATUSES if isinstance(error, kind)), None)
        if status is None:
            log.error("unexpected error", exc_info=error)
            return cls(500, "the service failed unexpectedly; its log has the cause.")
        if isinstance(error, ReadError):
            detail = error.describe(option=lambda name: f"?{name}=")
            return cls(status, detail, line=error.line, position=error.position)
        if isinstance(error, library.UpdateError):
            return cls(status, str(error), position=error.position)
        return cls(status, str(error))

    def encode(self) -> bytes:
        document = {
            "type": "about:blank",
            "title": HTTPStatus(self.status).phrase,
            "status": self.status,
            "detail": self.detail,
            **{name: value for name, value in self.members.items() if value is not None},
        }
        return json.dumps(document, separators=(",", ":")).encode()
