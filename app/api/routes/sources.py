"""Where a sketch's sources are. They are moved by `updates` and `merge`."""

from typing import Annotated

from fastapi import Query, Request, Response

from app.api import docs, schemas
from app.api.bodies import Body
from app.api.dependencies import SKETCH, ForReaders, ForWriters, Name
from app.api.parameters import RemovalQuery, SourcesQuery
from app.api.routes import new_router
from app.store import Move
from sketch.updates import times

router = new_router("sources")


@router.get(f"{SKETCH}/sources")
async def sources(
    service: ForReaders, name: Name, query: Annotated[SourcesQuery, Query()]
) -> schemas.Sources:
    """Each source's position, and what its latest move said of its progress."""
    found = await service.store.sources(name, query.source)
    return schemas.Sources(
        sources=[
            schemas.Source(
                source=source,
                position=mark.position,
                moved_at=times.iso(mark.moved_at),
                note=mark.note,
                lag=mark.lag,
                lag_unit=mark.lag_unit,
            )
            for source, mark in found.items()
        ]
    )


@router.delete(
    f"{SKETCH}/sources",
    status_code=204,
    response_class=Response,
    openapi_extra={"parameters": [docs.IDEMPOTENCY_KEY, docs.TICKET]},
)
async def remove_source(
    request: Request, service: ForWriters, name: Name, query: Annotated[RemovalQuery, Query()]
) -> None:
    """Forget a source's position. What it has sent stays counted."""
    body = Body(request, service)
    idempotency = await body.idempotency(b"", "remove_source", query.source)
    await service.store.move(name, Move(query.source, None, None), idempotency, body.ticket)
