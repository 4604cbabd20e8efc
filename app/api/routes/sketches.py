"""Creating, describing, merging and deleting sketches."""

import json
from typing import Annotated, Any

from fastapi import Query, Request, Response
from pydantic import ValidationError

from app.api import docs, schemas
from app.api.bodies import REPLAYED, Body
from app.api.dependencies import SKETCH, ForReaders, ForWriters, Name
from app.api.parameters import MergeQuery
from app.api.problems import Problem
from app.api.routes import new_router
from app.api.service import Service
from app.store import Spec
from app.store.errors import DamagedError, UnknownSketchError
from sketch.matrices import planning
from sketch.windows.memory import Memory

_MAX_SETTINGS_BYTES = 16 * 1024

router = new_router("sketches")


@router.put(
    SKETCH,
    status_code=201,
    responses={200: {"model": schemas.Description}},
    response_model_exclude_unset=True,
    openapi_extra=docs.takes(docs.SETTINGS),
)
async def create(
    request: Request, response: Response, service: ForWriters, name: Name
) -> schemas.Description:
    """Create a sketch.

    An empty body means the defaults. The same settings again give 200, and others 409. So it is
    safe to retry, though it makes an empty sketch if this one was deleted meanwhile.
    """
    settings = await _settings(Body(request, service))
    if not await service.store.create(name, settings.to_spec()):
        response.status_code = 200
    return await _description(service, name)


@router.get(SKETCH, response_model_exclude_unset=True)
async def describe(service: ForReaders, name: Name) -> schemas.Description:
    """A sketch's settings, plan, size and count of updates."""
    return await _description(service, name)


@router.delete(
    SKETCH, status_code=204, response_class=Response, openapi_extra={"parameters": [docs.TICKET]}
)
async def delete(request: Request, service: ForWriters, name: Name) -> None:
    """Delete a sketch."""
    await service.store.delete(name, Body(request, service).ticket)


@router.get(f"{SKETCH}/ticket")
async def ticket(service: ForReaders, name: Name) -> schemas.Ticket:
    """A ticket, to send with every attempt of a write or a deletion.

    No attempt can then count twice, however late, or touch a later sketch of the same name.

    It reads `GENERATION.TIME`. The generation tells this sketch from any other that has had its
    name, and the time is in Unix milliseconds. To reuse a ticket for a later write, add the
    milliseconds that have passed.
    """
    issued = await service.store.ticket(name)
    return schemas.Ticket(ticket=f"{issued.generation}.{issued.time}")


@router.get("/v1/sketches", response_model_exclude_unset=True)
async def listing(service: ForReaders) -> schemas.Listing:
    """Every sketch, by name."""
    sketches, unreadable = [], []
    for name in await service.store.names():
        try:
            sketches.append(await _description(service, name))
        except UnknownSketchError:
            continue  # deleted meanwhile
        except DamagedError as error:
            unreadable.append(schemas.Unreadable(name=name, damage=str(error)))
    found = {"sketches": sketches} | ({"unreadable": unreadable} if unreadable else {})
    return schemas.Listing.model_validate(found)


@router.post(
    f"{SKETCH}/merge",
    response_model_exclude_unset=True,
    openapi_extra=docs.takes(docs.SNAPSHOT, docs.IDEMPOTENCY_KEY, docs.TICKET),
)
async def merge(
    request: Request,
    response: Response,
    service: ForWriters,
    name: Name,
    query: Annotated[MergeQuery, Query()],
) -> schemas.Description:
    """Add a snapshot of a sketch with the same settings, or take it away.

    A snapshot adds nothing to the count of `updates`. It may be as large as the sketch allows, and
    the worker needs a few times its size in memory. To compress it, set `Content-Encoding`.
    """
    body = Body(request, service)
    snapshot = await body.decompressed(await service.store.largest_snapshot(name))
    idempotency = await body.idempotency(snapshot, "merge", query.subtract, *query.step)
    # Described first, so that nothing can fail once the merge has landed.
    description = await _description(service, name)
    receipt = await service.store.merge(
        name, snapshot, query.subtract, idempotency, body.ticket, query.move
    )
    if receipt.replayed:
        response.headers.update(REPLAYED)
    return description


@router.post("/v1/plan", openapi_extra=docs.takes(docs.SETTINGS))
async def plan(request: Request, service: ForReaders) -> schemas.Forecast:
    """What a sketch with these settings would cost and guarantee. Creates nothing."""
    spec = (await _settings(Body(request, service))).to_spec()
    cost = await _cost(service, spec)
    memory = Memory.most(spec.settings, spec.window)._asdict() if spec.window else {}
    return schemas.Forecast(**dict(cost), **memory)


async def _description(service: Service, name: str) -> schemas.Description:
    stored = await service.store.describe(name)
    return schemas.Description.model_validate(
        {
            "name": name,
            "settings": stored.spec.as_dict(),
            **dict(await _cost(service, stored.spec)),
            "updates": stored.updates,
            **({"damage": stored.damage} if stored.damage else {}),
        }
    )


async def _cost(service: Service, spec: Spec) -> schemas.Cost:
    plan = await service.light.run(planning.plan, spec.settings)
    return schemas.Cost(plan=plan, nbytes=plan.nbytes)


async def _settings(body: Body) -> schemas.Settings:
    """Not a body parameter: FastAPI would read that before the token, and with no limit."""
    try:
        return schemas.Settings.model_validate(_json_object(await body.decompressed()))
    except ValidationError as error:
        raise Problem(422, error.errors()[0]["msg"].removeprefix("Value error, ")) from None


def _json_object(body: bytes) -> dict[str, Any]:
    fix = 'send a JSON object such as {"k": 10}'
    if len(body) > _MAX_SETTINGS_BYTES:
        raise Problem(413, f"the body is too long to be settings; {fix}.")
    try:
        values = json.loads(body.strip() or b"{}", object_pairs_hook=_each_once)
    except (ValueError, RecursionError) as error:
        raise Problem(422, f"the body is not JSON ({error}); {fix}.") from None
    if not isinstance(values, dict):
        raise Problem(422, f"the body is not an object; {fix}.")
    return values


def _each_once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values = {}
    for name, value in pairs:
        if name in values:
            raise Problem(422, f"setting {name!r:.40} is given twice; give it once.")
        values[name] = value
    return values
