"""Liveness, readiness and metrics."""

from app.api import schemas
from app.api.access import Role
from app.api.call import Call, Reply
from app.api.metrics import MEDIA_TYPE, exposition
from app.api.operations import Routes
from app.api.parameters import Query
from app.store.errors import DamagedError, UnavailableError

routes = Routes()


@routes.add("GET", "/healthz", Role.PUBLIC, answer=schemas.Status)
async def healthz(call: Call, query: Query) -> Reply:
    """Whether the worker is alive. Never waits for Redis."""
    return Reply.json({"status": "ok"})


@routes.add("GET", "/readyz", Role.PUBLIC, answer=schemas.Status)
async def readyz(call: Call, query: Query) -> Reply:
    """Whether Redis takes writes: 503 if it does not."""
    await call.store.ping()
    return Reply.json({"status": "ok"})


@routes.add("GET", "/metrics", Role.READ, answer="text/plain")
async def metrics(call: Call, query: Query) -> Reply:
    """Prometheus metrics, summed over the workers."""
    try:
        sketches = await call.store.health()
    except (UnavailableError, DamagedError):
        sketches = None
    return Reply(await call.service.light.run(exposition, sketches), media_type=MEDIA_TYPE)
