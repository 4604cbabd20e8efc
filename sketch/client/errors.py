"""Everything the client raises, besides the library's errors for input that it never sent."""

from typing import Any

from sketch.client.replies import Receipt


class ClientError(Exception):
    """The root of the tree.

    `in_doubt` is true if the failed request may have taken effect, whole, all the same. After a
    failed `update`, `receipt` covers the call's first updates, which were acknowledged. The next
    `uncertain` were in such a request, and the rest were not counted.
    """

    in_doubt: bool = False
    receipt: Receipt = Receipt()
    uncertain: int = 0


class UnreachableError(ClientError):
    """No answer came, however often the request was tried."""


class ServiceError(ClientError):
    """The service answered with `problem`, an RFC 9457 problem document."""

    def __init__(self, status: int, problem: dict[str, Any]) -> None:
        super().__init__(status, problem)
        self.status = status
        self.problem = problem

    def __str__(self) -> str:
        return str(self.problem.get("detail") or self.problem.get("title") or self.status)


class AccessError(ServiceError):
    """401 or 403: the token is missing, wrong, or may only read."""


class NotFoundError(ServiceError):
    """404: there is no sketch, or no source, of that name."""


class ConflictError(ServiceError):
    """409: the sketch exists with other settings."""


class PositionError(ConflictError):
    """409: the source is not where the move starts. Carry on from `position`."""

    @property
    def source(self) -> str:
        return str(self.problem["source"])

    @property
    def position(self) -> str | None:
        """Where the source is; `None` if the sketch does not know it."""
        return self.problem.get("stored")


class StaleError(ServiceError):
    """412: the service can no longer tell whether an unanswered attempt was applied."""

    def __str__(self) -> str:
        if not self.in_doubt:
            return super().__str__()
        return (
            "a write got no answer and may have been applied. It was not repeated, because since "
            "then its idempotency key may have expired, or the sketch was created anew; "
            "check the sketch's count of updates before you send it again."
        )


class RefusedError(ServiceError, ValueError):
    """Any other 4xx: the request is at fault, and changed nothing."""


class BusyError(ServiceError):
    """429 or 502 to 504, still, after every retry."""


_BY_STATUS: dict[int, type[ServiceError]] = {
    401: AccessError,
    403: AccessError,
    404: NotFoundError,
    409: ConflictError,
    412: StaleError,
    **dict.fromkeys((429, 502, 503, 504), BusyError),
}


def error_for(status: int, problem: dict[str, Any]) -> ServiceError:
    if status == 409 and "source" in problem:
        return PositionError(status, problem)
    usual = RefusedError if 400 <= status < 500 else ServiceError
    return _BY_STATUS.get(status, usual)(status, problem)
