"""How a route is declared, and what happens around every one.

A route is a coroutine of a `Call` and its parsed query. It runs as a bare ASGI application under
FastAPI's router: dependency injection would cost more than a small update does.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar, get_type_hints

from pydantic import BaseModel
from starlette.types import Receive, Scope, Send

from app.api.access import Role
from app.api.call import Call, Reply
from app.api.parameters import Query, parse
from app.api.problems import Problem
from app.api.service import Service

Handler = Callable[[Call, Any], Awaitable[Reply]]
H = TypeVar("H", bound=Handler)

# A Redis outage fails every request alike, and should not flood the log.
_SECONDS_BETWEEN_FAULT_LOGS = 1

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Operation:
    """A method on a path.

    `answer` is a model of the JSON, or else a media type. `refusals_say` holds fields that every
    problem has, even one raised before the handler runs.
    """

    method: str
    path: str
    role: Role
    handler: Handler
    query: type[Query]
    answer: type[BaseModel] | str | None = None
    statuses: Sequence[int] = (200,)
    body: Mapping[str, Any] = field(default_factory=dict)
    idempotent: bool = False
    refusals_say: Mapping[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.handler.__name__


class Routes(list[Operation]):
    def add(self, method: str, path: str, role: Role, **documentation: Any) -> Callable[[H], H]:
        """Declare a route. Its `query` annotation and its docstring go into /docs."""

        def declare(handler: H) -> H:
            query = get_type_hints(handler)["query"]
            self.append(Operation(method, path, role, handler, query, **documentation))
            return handler

        return declare


class Resource:
    """The ASGI application of one path."""

    def __init__(self, service: Service, operations: Sequence[Operation]) -> None:
        self._service = service
        self._operations = {operation.method: operation for operation in operations}
        if "GET" in self._operations:
            self._operations["HEAD"] = self._operations["GET"]
        self._latency = {
            each.name: service.metrics.latency.labels(each.name) for each in operations
        }
        self._quiet_until = 0.0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        start = time.perf_counter()
        call = Call(self._service, scope, receive, send)
        operation = self._operations.get(scope["method"])
        try:
            try:
                reply = await self._run(operation, call)
                call.release()
                if operation and operation.role is not Role.PUBLIC and len(reply.body) > 2**16:
                    call.hold(len(reply.body))
            except (Exception, asyncio.CancelledError) as error:
                reply = self._refuse(operation, call, Problem.of(error))
            self._record(operation, call, reply, time.perf_counter() - start)
            await call.answer(reply)
        finally:
            call.release()

    async def _run(self, operation: Operation | None, call: Call) -> Reply:
        if operation is None:
            raise self._no_operation(call.scope)
        self._service.access.check(operation.role, call.headers)
        query = parse(operation.query, call.scope["query_string"])
        if operation.role is Role.PUBLIC:
            return await operation.handler(call, query)
        self._service.requests.take()
        try:
            return await operation.handler(call, query)
        finally:
            self._service.requests.give_back()

    def _no_operation(self, scope: Scope) -> Problem:
        path = f"{scope['path']!r:.120}"
        if not self._operations:
            return Problem(404, f"there is no route {path}; /docs lists them.")
        allowed = ", ".join(self._operations)
        detail = f"{path} does not take {scope['method']}; use {allowed}."
        return Problem(405, detail, {"allow": allowed})

    def _refuse(self, operation: Operation | None, call: Call, problem: Problem) -> Reply:
        route = operation.name if operation else "other"
        if operation:
            problem.members = {**operation.refusals_say, **problem.members}
        self._service.metrics.errors.labels(route, problem.status).inc()
        if problem.status >= 500 and time.monotonic() >= self._quiet_until:
            self._quiet_until = time.monotonic() + _SECONDS_BETWEEN_FAULT_LOGS
            log.error(problem.detail, extra={"path": call.scope["path"], "status": problem.status})
        return Reply.problem(problem)

    def _record(
        self, operation: Operation | None, call: Call, reply: Reply, seconds: float
    ) -> None:
        if operation:
            self._latency[operation.name].observe(seconds)
        if self._service.config.access_log:
            # The query string is left out: it holds users' keys.
            request = {name: call.scope[name] for name in ("method", "path")}
            log.info(
                "request", extra=request | {"status": reply.status, "seconds": round(seconds, 6)}
            )
