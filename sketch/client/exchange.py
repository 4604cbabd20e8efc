"""One request, tried until it is answered, with no input or output of its own."""

import itertools
import random
import time
from collections.abc import Callable, Generator
from contextlib import suppress
from decimal import Decimal
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar

import httpx

from sketch.client.errors import BusyError, ClientError, ServiceError, UnreachableError, error_for

T = TypeVar("T")

# Yields a request to send, or seconds to wait; is given the outcome of each request.
Outcome = httpx.Response | httpx.RequestError | None
Steps = Generator[httpx.Request | float, Outcome, T]

FIRST_PAUSE, LONGEST_PAUSE = 0.1, 5.0
LONGEST_RETRY_AFTER = 60.0

_NEVER_SENT = httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout, httpx.LocalProtocolError


def exchange(
    request: httpx.Request, retries: float, on_retry: Callable[[ClientError], None] | None = None
) -> Steps[httpx.Response]:
    """The successful response. A write is safe to repeat by its key and its ticket."""
    in_doubt = False
    attempts = itertools.count()
    while True:
        outcome = yield request
        error: ClientError
        if isinstance(outcome, httpx.Response):
            if outcome.is_success:
                return outcome
            error = refusal(outcome)
            in_doubt |= outcome.is_server_error
        else:
            error = unreachable(request, outcome)
            in_doubt |= not isinstance(outcome, _NEVER_SENT)
        error.in_doubt = in_doubt and request.method != "GET"
        attempt = next(attempts)
        if attempt >= retries or not isinstance(error, BusyError | UnreachableError):
            raise error
        if on_retry:
            on_retry(error)
        # Jitter keeps clients that failed together from coming back together.
        backoff = min(FIRST_PAUSE * 2 ** min(attempt, 16), LONGEST_PAUSE) * random.uniform(0.5, 1)
        yield backoff + _retry_after(outcome)


def advance(steps: Steps[T], outcome: Outcome) -> httpx.Request | float | StopIteration:
    try:
        return steps.send(outcome)
    except StopIteration as finished:
        return finished


def document(response: httpx.Response) -> dict[str, Any]:
    """The JSON object in a successful response, with every digit of its fractions."""
    with suppress(ValueError):
        if isinstance(body := response.json(parse_float=Decimal), dict):
            return body
    raise ServiceError(response.status_code, _foreign(response))


def refusal(response: httpx.Response) -> ServiceError:
    return error_for(response.status_code, _problem(response))


def _problem(response: httpx.Response) -> dict[str, Any]:
    with suppress(ValueError):
        if isinstance(body := response.json(), dict) and "title" in body:
            return body
    return _foreign(response)


def _foreign(response: httpx.Response) -> dict[str, Any]:
    """A problem document for an answer from a proxy, or from some other server."""
    status, title = response.status_code, httpx.codes.get_reason_phrase(response.status_code)
    detail = f"{_origin(response.request)} answered {status} {title}, but not as topsketch does"
    return {"title": title, "status": status, "detail": f"{detail}; check the URL."}


def unreachable(request: httpx.Request, cause: BaseException | None) -> UnreachableError:
    error = UnreachableError(
        f"no answer from {_origin(request)} ({str(cause) or type(cause).__name__}); "
        "check that the service is running there."
    )
    error.__cause__ = cause
    return error


def _origin(request: httpx.Request) -> str:
    return f"{request.url.scheme}://{request.url.netloc.decode()}"


def _retry_after(outcome: Outcome) -> float:
    """The seconds that the response asks for, as a number or a date."""
    text = outcome.headers.get("retry-after", "") if isinstance(outcome, httpx.Response) else ""
    try:
        seconds = int(text) if text.isdecimal() else _seconds_until(text)
    except ValueError:
        return 0.0
    return min(max(seconds, 0.0), LONGEST_RETRY_AFTER)


def _seconds_until(date: str) -> float:
    return parsedate_to_datetime(date).timestamp() - time.time()
