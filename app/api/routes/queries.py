"""Questions to a sketch. Each runs in one of the store's threads, and changes nothing."""

from collections import Counter
from collections.abc import Callable, Coroutine
from decimal import Decimal
from functools import partial
from typing import Annotated, Any
from urllib.parse import quote

from fastapi import Query, Request, Response
from fastapi.responses import PlainTextResponse

from app.api import docs, schemas
from app.api.access import Role
from app.api.combination import combine
from app.api.dependencies import SKETCH, ForReaders, Name, admit
from app.api.gauges import age_gauge, gauges_of, source_gauges
from app.api.metrics import MEDIA_TYPE
from app.api.parameters import (
    ChangesQuery,
    CombinationQuery,
    EstimateQuery,
    ExplainQuery,
    GroupsQuery,
    HistoryQuery,
    MetricsQuery,
    Question,
    Range,
    TopQuery,
    remembered,
)
from app.api.presence import Presence
from app.api.questions import (
    Json,
    covered,
    groups_of,
    require_range,
    times_of,
    top_of,
    warned,
    windowed,
)
from app.api.routes import new_router
from app.api.service import Service
from sketch import Sketch
from sketch.windows import AnySketch

router = new_router("queries")


@router.get(
    f"{SKETCH}/top", response_model=schemas.Top, openapi_extra=docs.as_if_injected(TopQuery)
)
async def top(request: Request) -> Response:
    """The keys with the largest totals, by falling magnitude."""
    service, name = admit(request, Role.READ), request.path_params["name"]
    query = remembered(TopQuery, request.scope["query_string"])

    def answer(sketch: AnySketch) -> Json:
        found = top_of(name, sketch, query)
        return found.as_json(Decimal) | times_of(found)

    return await _ask(request, service, name, schemas.Top, answer, query)


@router.get(f"{SKETCH}/groups", response_model=schemas.Groups)
async def groups(
    request: Request, service: ForReaders, name: Name, query: Annotated[GroupsQuery, Query()]
) -> Response:
    """The top of each group of a grouped sketch, largest group first, a page at a time."""

    def answer(sketch: AnySketch) -> Json:
        found = groups_of(name, sketch, query)
        return found.as_json(Decimal) | times_of(found)

    return await _ask(request, service, name, schemas.Groups, answer, query)


@router.get(f"{SKETCH}/estimate", response_model=schemas.Estimates)
async def estimate(
    request: Request, service: ForReaders, name: Name, query: Annotated[EstimateQuery, Query()]
) -> Response:
    """The totals of given keys, in the order asked."""

    def answer(sketch: AnySketch) -> Json:
        keys = list(query.key)
        if isinstance(sketch, Sketch) and not query.bounds:
            return {
                "items": [item.as_json(Decimal) for item in sketch.estimate(keys, **query.scope)]
            }
        sketch = windowed(name, sketch)
        span = sketch.span(**query.bounds)
        items = sketch.estimate(keys, **query.scope, span=span)
        return {"items": [item.as_json(Decimal) for item in items]} | covered(span)

    return await _ask(request, service, name, schemas.Estimates, answer, query, memoise=False)


@router.get(f"{SKETCH}/changes", response_model=schemas.Changes)
async def changes(
    request: Request, service: ForReaders, name: Name, query: Annotated[ChangesQuery, Query()]
) -> Response:
    """A windowed sketch's largest risers and fallers, against the equal range just before."""

    def answer(sketch: AnySketch) -> Json:
        sketch = windowed(name, sketch)
        require_range(query)
        ranking = query.limit, query.refine, query.sign
        found = sketch.changes(*ranking, **query.scope | query.bounds)
        return found.as_json(Decimal) | times_of(found)

    return await _ask(request, service, name, schemas.Changes, answer, query)


@router.get(f"{SKETCH}/explain", response_model=schemas.Explanation)
async def explain(
    request: Request, service: ForReaders, name: Name, query: Annotated[ExplainQuery, Query()]
) -> Response:
    """What is behind the change in a window with fields, against the equal range just before.

    With no range, it takes the largest jump, and `notice` says which that is.
    """

    def answer(sketch: AnySketch) -> Json:
        found = windowed(name, sketch).explain(query.limit, against=query.against, **query.bounds)
        return found.as_json(Decimal)

    return await _ask(request, service, name, schemas.Explanation, answer, query)


@router.get(f"{SKETCH}/metrics", response_class=PlainTextResponse)
async def sketch_metrics(
    request: Request, service: ForReaders, name: Name, query: Annotated[MetricsQuery, Query()]
) -> PlainTextResponse:
    """The top, the total and the state of each source, as Prometheus gauges.

    With a range, the changes too, if the window keeps the equal range just before. A grouped
    sketch adds the same for its largest groups, or gives them for the one `group` alone.
    """

    async def work(presence: Presence) -> bytes:
        sources = await service.store.sources(name)
        answer = presence.before(partial(gauges_of, name, query=query))
        body = await service.store.query(name, answer, query.memo)
        return body + await service.light.run(source_gauges, name, sources)

    body, age = await _recent(request, service, [name], query, work)
    if age is not None:
        body += age_gauge(name, age)
    return PlainTextResponse(body, media_type=MEDIA_TYPE)


@router.get(f"{SKETCH}/history", response_model=schemas.History)
async def history(
    request: Request, service: ForReaders, name: Name, query: Annotated[HistoryQuery, Query()]
) -> Response:
    """One key's total, or that of all keys, in each pane, or each `step`, of a windowed sketch."""

    def answer(sketch: AnySketch) -> Json:
        sketch = windowed(name, sketch)
        span = sketch.span(**query.bounds)
        panes = [
            pane.as_json(Decimal)
            for pane in sketch.history(query.key, step=query.step, **query.scope, span=span)
        ]
        return {"key": query.key, "panes": panes} | covered(span)

    return await _ask(request, service, name, schemas.History, answer, query, memoise=False)


@router.get(
    f"{SKETCH}/snapshot", response_class=Response, responses={200: {"content": docs.SNAPSHOT}}
)
async def snapshot(
    request: Request, service: ForReaders, name: Name, query: Annotated[Range, Query()]
) -> Response:
    """The sketch's bytes, for `merge`, the command or `from_bytes`.

    A windowed sketch gives all its panes or, with a range, a plain sketch of that range.
    """

    def answer(sketch: AnySketch, warning: str | None) -> tuple[bytes, dict[str, str]]:
        # It holds a source's name and note, which may be any text.
        headers = {"topsketch-warning": quote(warning, safe=' ":,()/')} if warning else {}
        if not query.bounds:
            return sketch.to_bytes(), headers
        sketch = windowed(name, sketch)
        span = sketch.span(**query.bounds)
        about = span.as_json() | {"notice": span.notice}
        headers |= {f"topsketch-{field}": text for field, text in about.items() if text}
        return sketch.range(span=span).to_bytes(), headers

    body, headers = await service.store.answer(name, Presence.of(request).before(answer))
    return Response(body, 200, headers, "application/octet-stream")


@router.get("/v1/top", response_model=schemas.Top)
async def combined_top(
    request: Request, service: ForReaders, query: Annotated[CombinationQuery, Query()]
) -> Response:
    """The top of a sum and difference of sketches with the same settings.

    A name counts as often as it is given. With a range, all must be windowed with equal panes,
    and `last` ends with the newest pane among them.
    """
    weights = Counter(query.add)
    weights.subtract(query.subtract)
    work = partial(combine, service, weights, query)
    return _as_json(*await _recent(request, service, list(weights), query, work))


async def _ask(
    request: Request,
    service: Service,
    name: str,
    model: type[schemas.Shape],
    answer: Callable[[AnySketch], Json],
    query: Question,
    memoise: bool = True,
) -> Response:
    """The answer passes through its model in the store's thread, and is memoised as bytes."""

    def encoded(sketch: AnySketch, warning: str | None) -> bytes:
        return model.encode(warned(answer(sketch), warning))

    async def work(presence: Presence) -> bytes:
        memo = query.memo if memoise else None
        return await service.store.answer(name, presence.before(encoded), memo)

    return _as_json(*await _recent(request, service, [name], query, work))


async def _recent(
    request: Request,
    service: Service,
    names: list[str],
    query: Question,
    work: Callable[[Presence], Coroutine[Any, Any, bytes]],
) -> tuple[bytes, float | None]:
    """What `work` answers from these sketches, now or within `max_age`, and then its age."""
    if query.max_age is None:
        return await work(Presence.of(request)), None
    generations = [await service.store.generation(name) for name in names]
    shared = partial(work, Presence.assumed())
    body, age = await service.answers.get((query.memo, *names, *generations), query.max_age, shared)
    return body, round(age, 3)


def _as_json(body: bytes, age: float | None) -> Response:
    """The age joins the encoded object, which is shared by queries that find it at other ages."""
    aged = body if age is None else b'%b,"age":%a}' % (body[:-1], age)
    return Response(aged, media_type="application/json")
