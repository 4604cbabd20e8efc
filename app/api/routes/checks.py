"""A trial of a file, before any of it is counted."""

import json
from contextlib import suppress
from typing import Annotated

from fastapi import Query, Request
from pydantic import Field

from app.api import checks, docs, schemas
from app.api.bodies import Body
from app.api.dependencies import ForWriters
from app.api.intake import Intake
from app.api.parameters import ReadQuery
from app.api.problems import Problem
from app.api.routes import new_router
from app.api.service import Service
from app.api.streams import arriving
from app.store import Spec
from sketch.windows import AnySketch, WindowedSketch

router = new_router("ingest")


class CheckQuery(ReadQuery):
    sketch: str | None = Field(None, description="The sketch that the file is meant for.")
    settings: str | None = Field(None, description="Or a new one's settings, as a JSON object.")


@router.post("/v1/check", response_model_exclude_unset=True, openapi_extra=docs.takes(docs.LINES))
async def check(
    request: Request, service: ForWriters, query: Annotated[CheckQuery, Query()]
) -> schemas.Check:
    """Read a body of any length, and say what would become of its rows. Stores nothing."""
    request.state.loans.take(service.streams)
    spec = await _spec(service, query)
    body = Body(request, service)
    intake = Intake(service, query.sketch or "", body, query)
    options, timeline = intake.options_for(spec), None
    if spec.window and options.needs_time:
        newest = await service.store.query(query.sketch, _newest) if query.sketch else None
        timeline = checks.Timeline(spec.window, newest)
    with arriving(service, body, spec, options) as (chunks, lane):
        found = await lane.run(checks.check, chunks, options, intake, timeline)
    return schemas.Check.model_validate(found)


async def _spec(service: Service, query: CheckQuery) -> Spec:
    if query.sketch is not None and query.settings is not None:
        raise Problem(422, "both sketch and settings are given; choose one.")
    if query.sketch is not None:
        return await service.store.spec(query.sketch)
    values = None
    with suppress(ValueError, RecursionError):
        values = json.loads(query.settings or "{}")
    if not isinstance(values, dict):
        raise Problem(422, 'settings is not a JSON object; give one such as {"key_type": "text"}.')
    return Spec.from_dict(values)


def _newest(sketch: AnySketch) -> int | None:
    """The last millisecond of a window's newest pane, if it has seen any time."""
    span = sketch.span() if isinstance(sketch, WindowedSketch) else None
    return span.grid.start(span.panes.stop) - 1 if span and span.panes else None
