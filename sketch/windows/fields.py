"""The questions about a span of panes that only a window with fields can answer."""

import numpy as np

from sketch.cells.engine import fields_of
from sketch.cells.fields import causes
from sketch.cells.fields.recovered import Recovered, RecoveredPane
from sketch.cells.fields.view import Scope, View
from sketch.errors import QueryError
from sketch.explanation import Explanation
from sketch.items import Estimates, Item, Top, relisted
from sketch.updates.times import format_duration
from sketch.windows import queries
from sketch.windows.answers import Change, PaneEstimate
from sketch.windows.jumps import JUMP_NOTICE, largest_jump
from sketch.windows.queries import TopArguments
from sketch.windows.ring import Ring
from sketch.windows.span import Duration, Span, duration


def top(
    ring: Ring, span: Span, arguments: TopArguments, half_life: Duration | None, scope: Scope
) -> Top[Item]:
    found = View(_recovered(ring, span, half_life), scope).top(*arguments)
    found.range = span.as_json()
    return found


def estimate(ring: Ring, span: Span, keys: list[str], scope: Scope) -> Estimates[Item]:
    return Estimates(View(_recovered(ring, span), scope).estimate(keys))


def changes(ring: Ring, span: Span, arguments: TopArguments, scope: Scope) -> Top[Change]:
    difference = fields_of(queries.difference(ring, span))
    sides = _recovered(ring, span.previous), _recovered(ring, span)
    found, values = View(Recovered(difference, *sides), scope).ranked(*arguments)
    found.range, found.previous = span.as_json(), span.previous.as_json()
    totals = (View(side, scope).totals_of_ranked(values) for side in sides)
    return relisted(found, map(queries.change, found, *totals))


def history(
    ring: Ring, span: Span, key: str, step: Duration | None, scope: Scope
) -> Estimates[PaneEstimate]:
    points: Estimates[PaneEstimate] = Estimates()
    for part, tile in queries.tiled_steps(ring, span, step):
        state = ring.panes[tile[0]] if len(tile) == 1 else ring.sum("step", dict.fromkeys(tile, 1))
        [item] = View(RecoveredPane(fields_of(state)), scope).estimate([key])
        points.append(PaneEstimate(part, **item.as_counted()))
    return points


def explain(ring: Ring, span: Span, limit: int | None, against: Duration | None) -> Explanation:
    earlier = span.previous if against is None else _earlier(ring, span, against)
    change = fields_of(queries.difference(ring, span, earlier))
    found = causes.explain(_recovered(ring, earlier), change, limit)
    found.range, found.previous = span.as_json(), earlier.as_json()
    return found


def explain_jump(ring: Ring, limit: int | None, against: Duration | None) -> Explanation:
    span = _jump(ring)
    found = explain(ring, span, limit, against)
    found.notice = JUMP_NOTICE.format(span)
    return found


def _jump(ring: Ring) -> Span:
    """The span of the largest jump in all that the window keeps."""
    points = queries.totals(ring, Span.covering(ring.window, ring.newest), None)
    # All of a retention comes only in its longest panes. From a later start, they may be shorter.
    for _ in ring.tiers[1:]:
        if edges := next((point.span.edges for point in points if point.estimate), None):
            filled = Span.covering(ring.window, ring.newest, start=np.datetime64(edges[0], "ms"))
            points = queries.totals(ring, filled, None)
    steps = largest_jump(np.array([point.estimate for point in points], float))
    if steps is None:
        raise QueryError("the window has too few panes with data to compare; wait for more.")
    first, last = (points[at].span.edges or (0, 0) for at in (steps.start, steps.stop - 1))
    times = {"start": np.datetime64(first[0], "ms"), "end": np.datetime64(last[1], "ms")}
    return Span.comparable(ring.window, ring.newest, **times)


def _recovered(ring: Ring, span: Span, half_life: Duration | None = None) -> Recovered:
    return Recovered(fields_of(queries.total(ring, span, half_life)))


def _earlier(ring: Ring, span: Span, against: Duration) -> Span:
    back, rest = divmod(duration(against, "against"), span.pane_ms)
    if not span.panes or ring.newest is None:
        return span.previous
    if rest or back < len(span.panes):
        raise QueryError(
            f"against must be whole panes of {format_duration(span.pane_ms)}, and no shorter than "
            f"the range, {span}; correct it, or ask for a shorter range."
        )
    earlier = Span(range(span.panes.start - back, span.panes.stop - back), *span.grid)
    if not earlier.is_kept(ring.tiers, ring.newest):
        raise QueryError(
            f"the window does not keep panes that make up the earlier range, {earlier}; compare "
            "with a later one, or ask for a range of longer, whole panes."
        )
    return earlier
