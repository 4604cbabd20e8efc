"""Putting a route's query to a sketch, with or without a window, and annotating the answer."""

from typing import Any

from app.api.parameters import GroupsQuery, Range, TopQuery
from sketch import GroupTops, Item, Sketch, Top, WindowedSketch, parts
from sketch.errors import QueryError
from sketch.windows import AnySketch, Span

Json = dict[str, Any]

# A page of groups is cut short if it could have more items than this.
_PAGE_ITEMS = 250_000
_SMALLEST_ROW_BYTES = 32


def top_of(name: str, sketch: AnySketch, query: TopQuery) -> Top[Item]:
    ranking = query.limit, query.refine, query.sign
    if isinstance(sketch, Sketch) and not query.bounds and query.half_life is None:
        return sketch.top(*ranking, **query.scope)
    sketch = windowed(name, sketch)
    return sketch.top(*ranking, half_life=query.half_life, **query.scope | query.bounds)


def groups_of(name: str, sketch: AnySketch, query: GroupsQuery) -> GroupTops[Any]:
    page = query.model_dump(include={"limit", "refine", "sign", "count", "offset", "search"})
    if parts.size(sketch) > _PAGE_ITEMS * _SMALLEST_ROW_BYTES:
        limit = 2 * sketch.settings.k if query.limit is None else query.limit
        page["count"] = min(query.count, max(_PAGE_ITEMS // max(limit, 1), 1))
    if (
        isinstance(sketch, Sketch)
        and not (query.bounds or query.changes)
        and query.half_life is None
    ):
        return sketch.groups(**page)
    sketch = windowed(name, sketch)
    if query.changes:
        require_range(query)
    when = query.bounds | {"half_life": query.half_life, "changes": query.changes}
    return sketch.groups(**page, **when)


def windowed(name: str, sketch: AnySketch) -> WindowedSketch:
    if isinstance(sketch, Sketch):
        raise no_window(name)
    return sketch


def no_window(name: str) -> QueryError:
    return QueryError(
        f'sketch "{name}" has no window, which last, from, to, half_life, changes, explain and '
        'history need; create one with "window": {"pane": "1m", "keep": 60}.'
    )


def require_range(query: Range) -> None:
    if not query.bounds:
        raise QueryError("changes needs a range; add ?last=15m, or from and to.")


def times_of(answer: Top[Any] | GroupTops[Any]) -> Json:
    """The ranges that a window's answer covers."""
    ranges = {"range": answer.range, "previous": answer.previous}
    return {field: times for field, times in ranges.items() if times is not None}


def covered(span: Span) -> Json:
    return {"range": span.as_json()} | ({"notice": span.notice} if span.notice else {})


def warned(answer: Json, stale: str | None) -> Json:
    """The answer, with the warning of a stale source before any of its own."""
    if stale is None:
        return answer
    if "groups" in answer:
        answer = answer | {"groups": [warned(top, stale) for top in answer["groups"]]}
    return answer | {"warning": " ".join(filter(None, [stale, answer.get("warning")]))}
