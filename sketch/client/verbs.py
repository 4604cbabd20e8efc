"""What a client can ask of the service, as steps for either driver to carry out.

Modules that load numba are imported by the verbs that need them, so a program that only reads
the top starts quickly.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack
from urllib.parse import quote, unquote

from sketch.client import replies
from sketch.client.errors import ClientError, NotFoundError, RefusedError, StaleError
from sketch.client.exchange import Steps, document
from sketch.client.positions import Move, Source
from sketch.client.replies import Description, Json, Listing, Receipt
from sketch.client.session import Session, as_parameter, check_key, route
from sketch.errors import QueryError
from sketch.explanation import Explanation
from sketch.items import Estimates, GroupTops, Item, Sign, Top
from sketch.settings import KeyType, Scheme, Settings
from sketch.tables import Layout, RowKind

if TYPE_CHECKING:
    from sketch.core import Sketch
    from sketch.windows import Change, PaneEstimate, WindowedSketch

# Proxies commonly refuse a request line over 8 KiB.
_QUERY_BYTES = 7000
_GROUPS_AT_ONCE = 10_000  # The most that the service puts on a page.
_SNAPSHOT = "application/octet-stream"

#: How old an answer may be: `"5s"`, seconds or a `timedelta`. `None` sees every acknowledged write.
Age = str | float | timedelta | None


class Options(TypedDict, total=False):
    """The arguments of `Sketch`."""

    k: int
    epsilon: float
    confidence: float
    key_type: KeyType
    universe: int
    decimals: int
    scheme: Scheme
    memory: int | str | None
    seed: int
    name_memory: int | str
    spell_bytes: int
    grouped: bool
    group_memory: int | str
    fields: Sequence[str]


class Range(TypedDict, total=False):
    """The panes of a windowed sketch to ask about. All that are kept, by default."""

    last: str | timedelta | None
    start: str | float | datetime | None
    end: str | float | datetime | None


def create(
    session: Session,
    name: str,
    *,
    shards: int = 1,
    window: Mapping[str, object] | None = None,
    **settings: Unpack[Options],
) -> Steps[Description]:
    """Create a sketch, unless it exists with the same settings. Others are a `ConflictError`."""
    panes = (
        None if window is None else {part: as_parameter(value) for part, value in window.items()}
    )
    spec = Settings.from_dict(dict(settings)).as_dict() | {"shards": shards, "window": panes}
    body = json.dumps(spec).encode()
    headers = {"content-type": "application/json"}
    response = yield from session.send("PUT", route(name), None, headers, body)
    return Description.from_json(document(response))


def describe(session: Session, name: str) -> Steps[Description]:
    """A sketch's settings, plan, size and count of updates."""
    return Description.from_json((yield from session.get(route(name))))


def listing(session: Session) -> Steps[Listing]:
    """Every sketch, by name."""
    return Listing.from_json((yield from session.get("/v1/sketches")))


def delete(session: Session, name: str) -> Steps[None]:
    """Delete the sketch that has this name now, and never a later one."""
    ticket = yield from session.new_ticket(name)
    try:
        yield from session.send("DELETE", route(name), None, ticket.header())
    except StaleError:
        pass  # It is gone, and the name is another's.
    except NotFoundError as error:
        if not error.in_doubt:  # Otherwise an attempt whose reply was lost has deleted it.
            raise


def update(
    session: Session,
    name: str,
    keys: object,
    deltas: object = 1,
    times: object = None,
    *,
    groups: object = None,
    skip_nulls: bool = False,
    idempotency_key: str | None = None,
    move: Move | None = None,
    progress: Callable[[Receipt, int], object] | None = None,
) -> Steps[Receipt]:
    """Add each delta to its key's total, exactly once. A grouped sketch needs `groups`.

    The updates are given as to `Sketch.update`. The receipt says how many `skip_nulls` left out.

    All or nothing, unless it needs several requests: see `ClientError.receipt`. An
    `idempotency_key` makes the call itself safe to repeat, say after a crash. A `move` does so
    for good, and keeps the updates in one request. Before and after each request, `progress` is
    given the receipt so far and the number of further updates that may have been counted.
    """
    from sketch.client.upload import Upload
    from sketch.updates import frames, nulls, records

    check_key(idempotency_key)
    if records.is_frame(keys):
        keys = records.as_column((yield from describe(session, name)).settings.fields, keys)
    upload = Upload(session, name, idempotency_key, move, progress)
    if not skip_nulls:
        return (yield from upload.send(keys, deltas, times, frames.as_column(groups, "group")))
    with nulls.dropped((), keys, deltas, times, groups) as kept:
        try:
            receipt = yield from upload.send(kept.keys, kept.deltas, kept.times, kept.groups)
        except ClientError as error:
            if kept.skipped:
                error.add_note(f"Counts and positions leave out {kept.skipped:,} with nulls.")
            raise
    return replace(receipt, skipped=kept.skipped)


def merge(
    session: Session,
    name: str,
    other: Sketch | WindowedSketch | bytes,
    *,
    idempotency_key: str | None = None,
    move: Move | None = None,
) -> Steps[Description]:
    """Add a sketch with the same settings, or its snapshot."""
    return _merge(session, name, other, idempotency_key, move, subtract=False)


def subtract(
    session: Session,
    name: str,
    other: Sketch | WindowedSketch | bytes,
    *,
    idempotency_key: str | None = None,
    move: Move | None = None,
) -> Steps[Description]:
    """Take away a sketch with the same settings, or its snapshot."""
    return _merge(session, name, other, idempotency_key, move, subtract=True)


def move_alone(session: Session, name: str, move: Move) -> Steps[None]:
    """Move a source with no updates. From a position to itself, that only renews its note."""
    document((yield from session.write("POST", name, "updates", move.as_query())))


def position(session: Session, name: str, source: str) -> Steps[str | None]:
    """Where a source is; `None` if the sketch does not know it."""
    reply = yield from session.get(route(name, "sources"), {"source": source})
    return next((each["position"] for each in reply["sources"]), None)


def sources(session: Session, name: str) -> Steps[list[Source]]:
    """Every source of a sketch, by name."""
    reply = yield from session.get(route(name, "sources"))
    return [Source.from_json(each) for each in reply["sources"]]


def remove_source(session: Session, name: str, source: str) -> Steps[None]:
    """Forget a source's position. What it has sent stays counted."""
    yield from session.write("DELETE", name, "sources", {"source": source})


def top(
    session: Session,
    name: str,
    limit: int | None = None,
    refine: bool = True,
    sign: Sign = "any",
    *,
    half_life: str | timedelta | None = None,
    group: str | None = None,
    field: str | None = None,
    where: str | Mapping[str, object] | None = None,
    prefix: Literal["any"] | None = None,
    max_age: Age = None,
    **span: Unpack[Range],
) -> Steps[Top[Item]]:
    """Up to `limit` keys, twice `k` by default, by falling magnitude of their totals."""
    query = _range(span) | {"limit": limit, "refine": refine, "sign": sign, "half_life": half_life}
    query |= _scope(group, field, where, prefix)
    reply = yield from _ask(session, route(name, "top"), query, max_age)
    return replies.top(reply, Item, (yield from _layout(session, name, reply["items"])))


def groups(
    session: Session,
    name: str,
    limit: int | None = None,
    refine: bool = True,
    sign: Sign = "any",
    *,
    count: int | None = None,
    offset: int = 0,
    search: str | None = None,
    half_life: str | timedelta | None = None,
    changes: bool = False,
    max_age: Age = None,
    **span: Unpack[Range],
) -> Steps[GroupTops[Any]]:
    """Every group's top, or its changes, as `WindowedSketch.groups` gives them.

    Many groups take several requests. If writes change the groups' order between two of those, a
    group can be missed, and then `warning` says so.
    """
    query = _range(span) | {"limit": limit, "refine": refine, "sign": sign, "half_life": half_life}
    query |= {"search": search, "changes": changes or None}
    pages: list[Json] = []
    start: int | None = offset
    while start is not None and (not pages or count is None or start < offset + count):
        most = _GROUPS_AT_ONCE if count is None else min(offset + count - start, _GROUPS_AT_ONCE)
        page = query | {"offset": start, "count": most}
        pages.append((yield from _ask(session, route(name, "groups"), page, max_age)))
        start = pages[-1]["next_offset"]
    items = [item for page in pages for top in page["groups"] for item in top["items"]]
    rows: RowKind = "totals" if limit == 0 else "changes" if changes else "keys"
    return replies.groups(pages, (yield from _layout(session, name, items, rows)), changes)


def combined_top(
    session: Session,
    add: Sequence[str],
    subtract: Sequence[str] = (),
    limit: int | None = None,
    refine: bool = True,
    sign: Sign = "any",
    *,
    group: str | None = None,
    field: str | None = None,
    where: str | Mapping[str, object] | None = None,
    prefix: Literal["any"] | None = None,
    max_age: Age = None,
    **span: Unpack[Range],
) -> Steps[Top[Item]]:
    """The top of a sum and difference of sketches, none of which changes."""
    add, subtract = ([names] if isinstance(names, str) else [*names] for names in (add, subtract))
    query = _range(span) | {"limit": limit, "refine": refine, "sign": sign}
    query |= {"add": add, "subtract": subtract} | _scope(group, field, where, prefix)
    reply = yield from _ask(session, "/v1/top", query, max_age)
    return replies.top(reply, Item, (yield from _layout(session, add[0], reply["items"])))


def changes(
    session: Session,
    name: str,
    limit: int | None = None,
    refine: bool = True,
    sign: Sign = "any",
    *,
    group: str | None = None,
    field: str | None = None,
    where: str | Mapping[str, object] | None = None,
    prefix: Literal["any"] | None = None,
    max_age: Age = None,
    **span: Unpack[Range],
) -> Steps[Top[Change]]:
    """The largest risers and fallers of a range, against the equal one just before it."""
    query = {"limit": limit, "refine": refine, "sign": sign, **_scope(group, field, where, prefix)}
    reply = yield from _ask(session, route(name, "changes"), query | _range(span), max_age)
    return replies.changes(reply, (yield from _layout(session, name, reply["items"], "changes")))


def explain(
    session: Session,
    name: str,
    limit: int | None = None,
    *,
    against: str | timedelta | None = None,
    max_age: Age = None,
    **span: Unpack[Range],
) -> Steps[Explanation]:
    """The causes of a change in a window with fields, as `WindowedSketch.explain` gives them."""
    query = {"limit": limit, "against": against} | _range(span)
    return replies.explanation((yield from _ask(session, route(name, "explain"), query, max_age)))


def estimate(
    session: Session,
    name: str,
    keys: object,
    *,
    group: str | None = None,
    field: str | None = None,
    where: str | Mapping[str, object] | None = None,
    max_age: Age = None,
    **span: Unpack[Range],
) -> Steps[Estimates[Item]]:
    """The total of each key, in the order asked. Many keys take several requests."""
    sketch = yield from describe(session, name)
    spelled = _canonical(sketch, keys)
    pages: list[Json] = []
    for some in _short_queries(spelled):
        query = {"key": some, **_scope(group, field, where)} | _range(span)
        pages.append((yield from _ask(session, route(name, "estimate"), query, max_age)))
    return replies.estimates(pages, spelled, sketch.settings)


def history(
    session: Session,
    name: str,
    key: object = None,
    *,
    step: str | timedelta | None = None,
    group: str | None = None,
    field: str | None = None,
    where: str | Mapping[str, object] | None = None,
    max_age: Age = None,
    **span: Unpack[Range],
) -> Steps[Estimates[PaneEstimate]]:
    """One key's total, or that of all, in each pane or `step`, oldest first."""
    sketch = yield from describe(session, name)
    query = {
        "key": None if key is None else _canonical(sketch, [key]),
        "step": step,
        **_scope(group, field, where),
    } | _range(span)
    reply = yield from _ask(session, route(name, "history"), query, max_age)
    return replies.history(reply, sketch)


def snapshot(session: Session, name: str, **span: Unpack[Range]) -> Steps[Sketch | WindowedSketch]:
    """A local copy of the sketch. A range of a windowed one is a `Sketch`."""
    from sketch.windows import WindowedSketch, load

    response = yield from session.send("GET", route(name, "snapshot"), _range(span))
    sketch = load(response.content)
    sketch.warning = unquote(response.headers.get("topsketch-warning", "")) or None
    if not isinstance(sketch, WindowedSketch):
        sketch.notice = response.headers.get("topsketch-notice")
    return sketch


def _ask(session: Session, path: str, query: Mapping[str, object], max_age: Age) -> Steps[Json]:
    """A service from before `max_age` refuses it by name, and is asked for a fresh answer."""
    try:
        return (yield from session.get(path, {**query, "max_age": max_age}))
    except RefusedError as error:
        if not str(error).startswith("'max_age' is not a query parameter"):
            raise
    return (yield from session.get(path, query))


def _merge(
    session: Session,
    name: str,
    other: Sketch | WindowedSketch | bytes,
    key: str | None,
    move: Move | None,
    subtract: bool,
) -> Steps[Description]:
    check_key(key)
    body = bytes(other) if isinstance(other, bytes | bytearray | memoryview) else other.to_bytes()
    query = (move.as_query() if move else {}) | {"subtract": subtract}
    steps = session.write("POST", name, "merge", query, key=key, body=body, media_type=_SNAPSHOT)
    return Description.from_json(document((yield from steps)))


def _scope(
    group: str | None,
    field: str | None,
    where: str | Mapping[str, object] | None,
    prefix: str | None = None,
) -> dict[str, object]:
    if isinstance(where, Mapping):
        if len(where) != 1:
            raise QueryError("the sketch counts only pairs of values; give where one field.")
        [(name, value)] = where.items()
        where = f"{name}={value if type(value) in (str, int) else _values([value])[0]}"
    return {"group": group, "field": field, "where": where, "prefix": prefix}


def _range(span: Range) -> dict[str, object]:
    parameters = {"last": "last", "start": "from", "end": "to"}
    for name in span.keys() - parameters:
        raise TypeError(f"unexpected keyword argument {name!r}")
    return {parameters[name]: value for name, value in span.items()}


def _layout(
    session: Session, name: str, items: list[Json], rows: RowKind = "keys"
) -> Steps[Layout]:
    """JSON spells the integer 7 and the text "7" alike. Any other key saves asking the service."""
    if not all(item["key"] and item["key"].isdecimal() for item in items):
        return Layout(rows)
    return Layout.of((yield from describe(session, name)).settings, rows)


def _values(values: object) -> list[str]:
    from sketch.updates.records import texts_of

    return texts_of(values)


def _canonical(sketch: Description, keys: object) -> list[Any]:
    from sketch.client.columns import canonical_keys

    if sketch.settings.fields:
        return _values(keys)
    return list(canonical_keys(sketch.settings, keys).to_pylist())


def _short_queries(keys: list[Any]) -> Iterator[list[Any]]:
    some: list[Any] = []
    used = 0
    for key in keys:
        size = len("&key=") + len(quote(str(key), safe=""))
        if some and used + size > _QUERY_BYTES:
            yield some
            some, used = [], 0
        some.append(key)
        used += size
    if some:
        yield some
