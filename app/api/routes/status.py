"""Liveness, readiness and metrics."""

from fastapi.responses import PlainTextResponse

from app.api import schemas
from app.api.dependencies import ForAnyone, ForReaders
from app.api.metrics import MEDIA_TYPE, exposition
from app.api.routes import new_router
from app.store.errors import DamagedError, UnavailableError

router = new_router("status")


@router.get("/healthz")
async def healthz(_: ForAnyone) -> schemas.Status:
    """Whether the worker is alive. Never waits for Redis."""
    return schemas.Status(status="ok")


@router.get("/readyz")
async def readyz(service: ForAnyone) -> schemas.Status:
    """Whether Redis takes writes: 503 if it does not."""
    await service.store.ping()
    return schemas.Status(status="ok")


@router.get("/metrics", response_class=PlainTextResponse)
async def metrics(service: ForReaders) -> PlainTextResponse:
    """Prometheus metrics, summed over the workers."""
    try:
        sketches = await service.store.health()
    except (UnavailableError, DamagedError):
        sketches = None
    service.metrics.keep_files()
    return PlainTextResponse(await service.light.run(exposition, sketches), media_type=MEDIA_TYPE)
