"""The top of a sum and difference of stored sketches, over one range that suits them all."""

from collections import Counter
from decimal import Decimal
from functools import partial

from app.api import schemas
from app.api.parameters import CombinationQuery, Range
from app.api.presence import Presence
from app.api.questions import Json, covered, no_window, warned, windowed
from app.api.service import Service
from app.store import Store
from sketch import Sketch
from sketch.core import engine_of
from sketch.errors import MismatchError
from sketch.settings import Settings
from sketch.updates import times
from sketch.windows import AnySketch, Span


async def combine(
    service: Service, weights: Counter[str], query: CombinationQuery, presence: Presence
) -> bytes:
    """The encoded top of the sum of the sketches that `weights` names, each that many times."""
    settings = await _common_settings(service.store, list(weights), ranged=bool(query.bounds))
    bounds = await _common_bounds(service.store, list(weights), query)
    bounds, spans = await _widened_alike(service.store, list(weights), bounds)
    lane, stale = service.heavy, None
    # One at a time, because the sum and its latest term are whole copies of a sketch.
    async with service.combining:
        total = await lane.run(partial(Sketch, **settings.as_dict()))
        for name, weight in weights.items():
            term, span, warning = await service.store.answer(
                name, presence.before(partial(_term, name, bounds))
            )
            await lane.run(engine_of(total).add, engine_of(term), weight)
            spans += [span] if span else []
            stale = stale or warning
        items = await lane.run(total.top, query.limit, query.refine, query.sign, **query.scope)
    answer = items.as_json(Decimal) | (covered(_hull(spans)) if bounds else {})
    return schemas.Top.encode(warned(answer, stale))


async def _common_settings(store: Store, names: list[str], ranged: bool) -> Settings:
    specs = {name: await store.spec(name) for name in names}
    first = specs[names[0]]
    for name, spec in specs.items():
        pair = f'"{names[0]}" and "{name}"'
        try:
            first.settings.require_same(spec.settings)
        except MismatchError as error:
            raise MismatchError(f"{pair}: {error}") from None
        if ranged and spec.window is None:
            raise no_window(name)
        if ranged and spec.window and first.window and spec.window.grid != first.window.grid:
            part = "pane" if spec.window.zone == first.window.zone else "zone"
            raise MismatchError(f"{pair} differ in {part}, so no range fits both; drop the range.")
    return first.settings


async def _common_bounds(store: Store, names: list[str], query: Range) -> Json:
    """Each event clock has a "now" of its own, so `last` is tied to the latest of them."""

    def end(name: str, sketch: AnySketch) -> int | None:
        span = windowed(name, sketch).span()
        return None if span.panes is None else span.grid.start(span.panes.stop)

    if query.last is None or query.end is not None:
        return query.bounds
    ends = [await store.query(name, partial(end, name)) for name in names]
    known = [ms for ms in ends if ms is not None]
    return query.bounds | {"end": times.iso(max(known)) if known else None}


async def _widened_alike(store: Store, names: list[str], bounds: Json) -> tuple[Json, list[Span]]:
    """Bounds that no sketch must widen for want of short panes, and the spans that led to them."""

    def span_of(name: str, sketch: AnySketch) -> Span:
        return windowed(name, sketch).span(**bounds)

    spans: list[Span] = []
    while bounds:
        hull = _hull([await store.query(name, partial(span_of, name)) for name in names])
        if hull.coarse_ms is None:
            break
        spans.append(hull)
        bounds = dict(zip(("start", "end"), hull.as_json().values(), strict=True))
    return bounds, spans


def _term(
    name: str, bounds: Json, sketch: AnySketch, warning: str | None
) -> tuple[Sketch, Span | None, str | None]:
    if isinstance(sketch, Sketch) and not bounds:
        return sketch.copy(), None, warning
    sketch = windowed(name, sketch)
    span = sketch.span(**bounds)
    return sketch.range(span=span), span, warning


def _hull(spans: list[Span]) -> Span:
    """From the first pane that any span covers to the last."""
    ranges = [span.panes for span in spans if span.panes]
    if not ranges:
        return spans[0]
    start, stop = min(panes.start for panes in ranges), max(panes.stop for panes in ranges)
    widened, cut = any(span.widened for span in spans), any(span.cut for span in spans)
    coarse_ms = max(span.coarse_ms or 0 for span in spans) or None
    return Span(range(start, stop), *spans[0].grid, widened, cut, coarse_ms)
