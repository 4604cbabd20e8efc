"""What routes depend on. A route gets the service only by naming who may call it."""

from functools import cache
from typing import Annotated, Any, get_type_hints

from fastapi import Depends, Path, Request
from fastapi.security import HTTPBearer

from app.api.access import Role
from app.api.parameters import Parameters, check
from app.api.service import Service
from app.store.redis.keys import NAME

SKETCH = "/v1/sketches/{name}"
_annotations = cache(get_type_hints)


def admit(request: Request, role: Role) -> Service:
    """Check access, and take one of the worker's places.

    `updates` and `top` call this themselves, since FastAPI's injection would halve their rate.
    """
    service: Service = request.app.state.service
    service.access.check(role, dict(request.scope["headers"]))
    request.scope["state"]["loans"].take(service.requests)
    return service


class _Admission(HTTPBearer):
    def __init__(self, role: Role) -> None:
        super().__init__(scheme_name="token")
        self._role = role

    async def __call__(self, request: Request) -> Service:  # type: ignore[override]
        admit(request, self._role)
        return await _service(request)


async def _service(request: Request) -> Service:
    """Also refuses any query parameter that is not a field of the route's argument `query`."""
    model = _annotations(request.scope["endpoint"]).get("query", Parameters)
    check(model, request.scope["query_string"])
    service: Service = request.app.state.service
    return service


ForReaders = Annotated[Service, Depends(_Admission(Role.READ))]
ForWriters = Annotated[Service, Depends(_Admission(Role.WRITE))]
# No token and no limit, so that a busy worker still answers its probes.
ForAnyone = Annotated[Service, Depends(_service)]

# Only shown: the store checks names, and says what is wrong with one.
_PATTERN: dict[str, Any] = {"pattern": f"^{NAME.pattern}$"}
Name = Annotated[
    str, Path(openapi_examples={"orders": {"value": "orders"}}, json_schema_extra=_PATTERN)
]
