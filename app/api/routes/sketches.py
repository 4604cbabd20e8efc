"""Creating, describing, merging and deleting sketches."""

import json
from typing import Any

from app.api import schemas
from app.api.access import Role
from app.api.call import Call, Reply
from app.api.operations import Routes
from app.api.parameters import MergeQuery, Query
from app.api.problems import Problem
from app.store import Spec
from app.store.errors import DamagedError, UnknownSketchError
from sketch.errors import SettingsError
from sketch.matrices import planning

SKETCH = "/v1/sketches/{name}"
REPLAYED = {"idempotent-replayed": "true"}
_MAX_SETTINGS_BYTES = 16 * 1024

routes = Routes()


@routes.add(
    "PUT",
    SKETCH,
    Role.WRITE,
    body=schemas.SETTINGS_BODY,
    answer=schemas.Description,
    statuses=(201, 200),
)
async def create(call: Call, query: Query) -> Reply:
    """Create a sketch.

    An empty body means the defaults. The same settings again give 200, and others 409.
    """
    created = await call.store.create(call.name, await _spec(call))
    return Reply.json(await _description(call, call.name), 201 if created else 200)


@routes.add("GET", SKETCH, Role.READ, answer=schemas.Description)
async def describe(call: Call, query: Query) -> Reply:
    """A sketch's settings, plan, size and count of updates."""
    return Reply.json(await _description(call, call.name))


@routes.add("DELETE", SKETCH, Role.WRITE, statuses=(204,))
async def delete(call: Call, query: Query) -> Reply:
    """Delete a sketch."""
    await call.store.delete(call.name)
    return Reply(status=204)


@routes.add("GET", "/v1/sketches", Role.READ, answer=schemas.Listing)
async def listing(call: Call, query: Query) -> Reply:
    """Every sketch, by name."""
    sketches, unreadable = [], []
    for name in await call.store.names():
        try:
            sketches.append(await _description(call, name))
        except UnknownSketchError:
            continue  # deleted meanwhile
        except DamagedError as error:
            unreadable.append({"name": name, "damage": str(error)})
    return Reply.json({"sketches": sketches} | ({"unreadable": unreadable} if unreadable else {}))


@routes.add(
    "POST",
    f"{SKETCH}/merge",
    Role.WRITE,
    body=schemas.SNAPSHOT_BODY,
    answer=schemas.Description,
    idempotent=True,
)
async def merge(call: Call, query: MergeQuery) -> Reply:
    """Add a snapshot of a sketch with the same settings, or take it away."""
    snapshot = await call.decompressed_body()
    idempotency = await call.idempotency(snapshot, "merge", query.subtract)
    # Described first, so that nothing can fail once the merge has landed.
    reply = Reply.json(await _description(call, call.name))
    receipt = await call.store.merge(call.name, snapshot, query.subtract, idempotency)
    reply.headers = REPLAYED if receipt.replayed else {}
    return reply


@routes.add("POST", "/v1/plan", Role.READ, body=schemas.SETTINGS_BODY, answer=schemas.Cost)
async def plan(call: Call, query: Query) -> Reply:
    """What a sketch with these settings would cost and guarantee. Creates nothing."""
    return Reply.json(await _cost(call, await _spec(call)))


async def _description(call: Call, name: str) -> dict[str, Any]:
    stored = await call.store.describe(name)
    return {
        "name": name,
        "settings": stored.spec.as_dict(),
        **await _cost(call, stored.spec),
        "updates": stored.updates,
        **({"damage": stored.damage} if stored.damage else {}),
    }


async def _cost(call: Call, spec: Spec) -> dict[str, Any]:
    plan = (await call.service.light.run(planning.plan, spec.settings)).as_json()
    return {"plan": plan, "nbytes": plan["nbytes"]}


async def _spec(call: Call) -> Spec:
    values = _settings_object(await call.decompressed_body())
    for name in values:
        if name not in schemas.Settings.model_fields:
            known = ", ".join(schemas.Settings.model_fields)
            raise SettingsError(f"{name!r:.40} is not a setting; use {known}.")
    if not isinstance(values.get("window"), dict | None):
        raise SettingsError('window must be an object, such as {"pane": "1m", "keep": 60}.')
    return Spec.from_dict(values)


def _settings_object(body: bytes) -> dict[str, Any]:
    mend = 'send a JSON object such as {"k": 10}'
    if len(body) > _MAX_SETTINGS_BYTES:
        raise Problem(413, f"the body is too long to be settings; {mend}.")
    try:
        values = json.loads(body.strip() or b"{}", object_pairs_hook=_each_once)
    except (ValueError, RecursionError) as error:
        raise Problem(422, f"the body is not JSON ({error}); {mend}.") from None
    if not isinstance(values, dict):
        raise Problem(422, f"the body is not an object; {mend}.")
    return values


def _each_once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values = {}
    for name, value in pairs:
        if name in values:
            raise Problem(422, f"setting {name!r:.40} is given twice; give it once.")
        values[name] = value
    return values
