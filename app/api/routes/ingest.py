"""Updates: one batch, or an endless stream."""

from functools import partial
from typing import Annotated

import msgspec
from fastapi import Depends, Query, Request, Response

from app import readers
from app.api import docs, schemas
from app.api.access import Role
from app.api.bodies import REPLAYED, Body
from app.api.dependencies import SKETCH, ForReaders, ForWriters, Name, admit
from app.api.intake import Intake
from app.api.parameters import ReadQuery, UpdatesQuery, remembered
from app.api.problems import Problem
from app.api.routes import new_router
from app.api.streams import commit_in_parts

_PREVIEW_BYTES = 2**20

router = new_router("ingest")


@router.post(
    f"{SKETCH}/updates",
    response_model=schemas.Receipt,
    openapi_extra=docs.as_if_injected(
        UpdatesQuery, docs.takes(docs.UPDATES, docs.IDEMPOTENCY_KEY, docs.TICKET)
    ),
)
async def updates(request: Request) -> Response:
    """Apply one batch: all of it, or none.

    Once it is acknowledged, it is stored and the next query sees it. With a move, the body
    may be empty.
    """
    service, name = admit(request, Role.WRITE), request.path_params["name"]
    query = remembered(UpdatesQuery, request.scope["query_string"])
    body = Body(request, service)
    intake = Intake(service, name, body, query)
    data = await body.read(fix="split it, send it to the stream route")
    given = query.given | {"summed": query.summed} if query.summed else query.given
    idempotency = await body.idempotency(data, "updates", given, body.media_type, *query.step)
    if data:
        read = partial(intake.read, data, query.summed)
        receipt = await service.store.append(
            name, read, idempotency, body.ticket, query.move, query.summed
        )
    elif query.move and not query.summed:
        receipt = await service.store.move(name, query.move, idempotency, body.ticket)
    else:
        raise Problem(422, 'the body is empty; send the updates in it, such as {"key": 7}.')
    intake.count(receipt)
    answer = msgspec.json.encode(intake.answer)
    return Response(answer, 200, REPLAYED if receipt.replayed else None, "application/json")


async def _refusals_say_how_much(request: Request) -> None:
    """Every refusal of a stream has `accepted`, even one that comes before its first line."""
    request.state.refusals_say = {"accepted": 0}


@router.post(
    f"{SKETCH}/stream",
    dependencies=[Depends(_refusals_say_how_much)],
    response_model_exclude_unset=True,
    openapi_extra=docs.takes(docs.LINES),
)
async def stream(
    request: Request, service: ForWriters, name: Name, query: Annotated[ReadQuery, Query()]
) -> schemas.Receipt:
    """Apply a body of any length, committing it as it arrives.

    An error's `accepted` counts the updates that were committed: always the first ones.
    """
    if "idempotency-key" in request.headers:
        raise Problem(
            422,
            "a stream commits in parts, so it cannot honour Idempotency-Key; "
            "drop the header, or send batches to the updates route.",
        )
    request.state.loans.take(service.streams)
    body = Body(request, service)
    intake = Intake(service, name, body, query)
    request.state.refusals_say = intake.counts
    await commit_in_parts(service, name, body, intake)
    return schemas.Receipt.model_validate(intake.answer)


@router.post("/v1/preview", openapi_extra=docs.takes(docs.LINES))
async def preview(
    request: Request, service: ForReaders, query: Annotated[ReadQuery, Query()]
) -> schemas.Preview:
    """The format, columns and first rows of a file, from its first bytes. Stores nothing."""
    body = Body(request, service)
    head = (await body.read(fix="send only its first 64 KiB"))[:_PREVIEW_BYTES]
    found = await service.light.run(readers.preview, head, query.options, body.media_type)
    return schemas.Preview.model_validate(found, from_attributes=True)
