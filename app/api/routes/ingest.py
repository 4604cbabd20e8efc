"""Updates: one batch, or an endless stream."""

import asyncio
from dataclasses import asdict
from functools import partial

from app import readers
from app.api import schemas
from app.api.access import Role
from app.api.call import Call, Reply
from app.api.intake import Tally, pour, read_batch
from app.api.operations import Routes
from app.api.parameters import ReadQuery
from app.api.problems import Problem
from app.api.routes.sketches import REPLAYED, SKETCH

_PREVIEW_BYTES = 2**20

routes = Routes()


@routes.add(
    "POST",
    f"{SKETCH}/updates",
    Role.WRITE,
    body=schemas.UPDATES_BODY,
    answer=schemas.Receipt,
    idempotent=True,
)
async def updates(call: Call, query: ReadQuery) -> Reply:
    """Apply one batch: all of it, or none.

    Once it is acknowledged, it is stored and the next query sees it.
    """
    tally = Tally(call, query)
    body = await call.body(mend="split it, send it to the stream route")
    if not body:
        raise Problem(422, 'the body is empty; send the updates in it, such as {"key": 7}.')
    idempotency = await call.idempotency(body, "updates", query.given, call.media_type)
    read = partial(read_batch, call, body, tally)
    receipt = await call.store.append(call.name, read, idempotency)
    tally.add(receipt)
    reply = Reply.json(tally.counts)
    if receipt.replayed:
        reply.headers = REPLAYED
    return reply


@routes.add(
    "POST",
    f"{SKETCH}/stream",
    Role.WRITE,
    body=schemas.LINES_BODY,
    answer=schemas.Receipt,
    refusals_say={"accepted": 0},
)
async def stream(call: Call, query: ReadQuery) -> Reply:
    """Apply a body of any length, committing it as it arrives.

    An error's `accepted` counts the updates that were committed: always the first ones.
    """
    if b"idempotency-key" in call.headers:
        raise Problem(
            422,
            "a stream commits in parts, so it cannot honour Idempotency-Key; "
            "drop the header, or send batches to the updates route.",
        )
    tally = Tally(call, query)
    call.service.streams.take()
    try:
        await pour(call, tally)
    except (Exception, asyncio.CancelledError) as error:
        problem = Problem.of(error)
        problem.members |= tally.counts
        raise problem from None
    finally:
        call.service.streams.give_back()
    return Reply.json(tally.counts)


@routes.add("POST", "/v1/preview", Role.READ, body=schemas.LINES_BODY, answer=schemas.Preview)
async def preview(call: Call, query: ReadQuery) -> Reply:
    """The format, columns and first rows of a file, from its first bytes. Stores nothing."""
    head = (await call.body(mend="send only its first 64 KiB"))[:_PREVIEW_BYTES]
    found = await call.service.light.run(readers.preview, head, query.options, call.media_type)
    return Reply.json(asdict(found))
