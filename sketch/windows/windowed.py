"""The windowed sketch: the methods of `Sketch`, for any range of the kept time."""

import operator
from collections.abc import Callable
from datetime import timedelta
from typing import Any, Concatenate, ParamSpec, Self, TypedDict, TypeVar, Unpack

from sketch.answer import Answer, AnswerT, laid_out
from sketch.cells import state
from sketch.cells.cell import MILLION_KEYS
from sketch.cells.engine import CellEngine
from sketch.cells.fields.view import Prefix, Scope, Where, no_fields
from sketch.cells.pages import Page, check_group
from sketch.core import AnyEngine, Sketch, engine_of, sketch_around
from sketch.counters import snapshot
from sketch.engine import encode_names
from sketch.errors import MismatchError, QueryError, SnapshotError, UpdateError
from sketch.explanation import Explanation
from sketch.items import Estimates, GroupTops, Item, Sign, Top
from sketch.matrices.planning import Plan
from sketch.settings import Settings
from sketch.tables import Layout, RowKind
from sketch.updates import nulls
from sketch.updates.batch import Batch
from sketch.updates.records import texts_of
from sketch.updates.times import now
from sketch.windows import fields, queries, stored
from sketch.windows.answers import Change, PaneEstimate
from sketch.windows.engine import WindowEngine
from sketch.windows.queries import TopArguments
from sketch.windows.ring import Ring
from sketch.windows.span import Duration, Span, Time
from sketch.windows.window import Clock, Window

P = ParamSpec("P")
Result = TypeVar("Result", bound=Sketch | Answer)


class When(TypedDict, total=False):
    """The range of a query: the arguments of `WindowedSketch.span`, or a `span` that it gave."""

    last: Duration | None
    start: Time | None
    end: Time | None
    span: Span | None


class Selection(When, total=False):
    """A range, and the `group`, or the `field` and `where`, that `Sketch.top` describes."""

    group: str | None
    field: str | None
    where: Where | None


class WindowedSketch:
    """`keep` panes of length `pane`, each the sketch of its own updates. Thread-safe.

    By default they are 60 of a minute. In their place, a `retention` such as "1m:1d,1h:30d" keeps
    panes of several lengths: here minutes for a day, and hours for 30 days.

    With a `zone` such as "America/New_York", days start at local midnight, and a time with no
    offset is local. The other arguments are those of `Sketch`.

    The sum of any panes is, to the bit, the sketch of the updates that fell in them, in whatever
    order and by whatever shard they came.
    """

    # Set on a snapshot from a service, if a live source of the sketch was stale.
    warning: str | None = None

    def __init__(
        self,
        pane: str | timedelta | None = None,
        keep: int | None = None,
        clock: Clock = "arrival",
        *,
        zone: str | None = None,
        retention: str | None = None,
        **settings: Any,
    ) -> None:
        ring = Ring(Settings.from_dict(settings), Window(pane, keep, clock, zone, retention))
        self._engine = WindowEngine(ring)

    @classmethod
    def of(cls, settings: Settings, window: Window) -> Self:
        return cls._around(Ring(settings, window))

    @classmethod
    def from_bytes(cls, data: bytes | memoryview, max_bytes: int | None = None) -> Self:
        """Open a snapshot, unless it is damaged or its panes need more than `max_bytes`."""
        return cls._around(stored.restore(snapshot.unpack(data), max_bytes))

    def to_bytes(self) -> bytes:
        with self._engine.current() as ring:
            return stored.dump(ring)

    @property
    def settings(self) -> Settings:
        return self._engine.ring.settings

    @property
    def window(self) -> Window:
        return self._engine.ring.window

    @property
    def plan(self) -> Plan:
        """The plan of each pane, and so of each range."""
        return self._engine.ring.plan

    @property
    def newest(self) -> int | None:
        """The index of the shortest pane that is "now"; None until an event clock sees a time."""
        with self._engine.current() as ring:
            return ring.newest

    @property
    def footprint(self) -> int:
        """The bytes held by the panes and the cached sums."""
        with self._engine.held() as ring:
            return ring.footprint

    def update(
        self,
        keys: Any,
        deltas: Any = 1,
        times: Any = None,
        *,
        groups: Any = None,
        skip_nulls: bool = False,
    ) -> int:
        """Apply all the updates or none, given as to `Sketch.update`.

        Returns how many were left out: as late or, with `skip_nulls`, for having a null.
        """
        if skip_nulls:
            with nulls.dropped(self.settings.fields, keys, deltas, times, groups) as kept:
                late = self.update(kept.keys, kept.deltas, kept.times, groups=kept.groups)
            return late + kept.skipped
        if self._engine.buffer(keys, deltas, times, groups):
            return 0
        batch = Batch.encode(self.settings, keys, deltas, times, self.window.zone, groups)
        return self.apply(self._engine.admit(batch))

    def apply(self, batch: Batch) -> int:
        """`update` for a batch that `window.admit` returned."""
        if batch.times is None and len(batch):
            raise UpdateError("the batch has no times; pass it through window.admit first.")
        with self._engine.current() as ring:
            return ring.apply(batch)

    def advance(self, ms: int) -> None:
        """Move "now" forward to this Unix time in milliseconds, and free the panes that expire."""
        with self._engine.current() as ring:
            ring.advance(self.window.index(int(ms)))

    def freeze(self) -> Self:
        """Stop following the wall clock, to read an old snapshot as of its own newest pane."""
        self._engine.follows_wall_clock = False
        return self

    def span(
        self, last: Duration | None = None, start: Time | None = None, end: Time | None = None
    ) -> Span:
        """The kept panes that overlap a range: by default all of them.

        `last` counts whole panes back from `end`, or else from the current pane, which it includes.
        The span is in the shortest panes, though longer ones stand in for those that have expired.
        """
        return Span.covering(self.window, self.newest, last, start, end)

    def range(self, **when: Unpack[When]) -> Sketch:
        """A sketch without a window, of exactly the range's updates."""
        return self._ask(queries.summed, when)

    def top(
        self,
        limit: int | None = None,
        refine: bool = True,
        sign: Sign = "any",
        *,
        half_life: Duration | None = None,
        prefix: Prefix | None = None,
        **selection: Unpack[Selection],
    ) -> Top[Item]:
        """The range's heaviest keys; with `half_life`, each pane is weighted down by its age."""
        arguments = TopArguments(limit, refine, sign)
        scope, group, when = self._split(prefix, **selection)
        if scope:
            return self._ask(fields.top, when, arguments, half_life, scope)
        return self._ask(queries.top, when, arguments, half_life, group)

    def groups(
        self,
        limit: int | None = None,
        refine: bool = True,
        sign: Sign = "any",
        *,
        count: int | None = None,
        offset: int = 0,
        search: str | None = None,
        half_life: Duration | None = None,
        changes: bool = False,
        **when: Unpack[When],
    ) -> GroupTops[Any]:
        """Every group's `top`, as `Sketch.groups` gives them, or else its `changes`."""
        arguments, page = TopArguments(limit, refine, sign), Page(count, offset, search)
        if changes and half_life is not None:
            raise QueryError("changes compares whole ranges, so it takes no half_life; drop one.")
        tops: GroupTops[Any]
        if changes:
            with self._engine.held():
                tops = self._ask(queries.group_changes, self._comparable(when), arguments, page)
        else:
            tops = self._ask(queries.group_tops, when, arguments, half_life, page)
        return self._laid_out(tops, "totals") if limit == 0 else tops

    def estimate(self, keys: Any, **selection: Unpack[Selection]) -> Estimates[Item]:
        """The range's totals of these keys, in the order asked."""
        scope, group, when = self._split(None, **selection)
        if scope:
            return self._ask(fields.estimate, when, texts_of(keys), scope)
        return self._ask(queries.estimate, when, Batch.encode(self.settings, keys), group)

    def changes(
        self,
        limit: int | None = None,
        refine: bool = True,
        sign: Sign = "any",
        *,
        prefix: Prefix | None = None,
        **selection: Unpack[Selection],
    ) -> Top[Change]:
        """The largest risers and fallers against the equally long range before, if it is kept."""
        arguments = TopArguments(limit, refine, sign)
        scope, group, when = self._split(prefix, **selection)
        with self._engine.held():
            if scope:
                return self._ask(fields.changes, self._comparable(when), arguments, scope)
            return self._ask(queries.changes, self._comparable(when), arguments, group)

    def explain(
        self, limit: int | None = None, *, against: Duration | None = None, **when: Unpack[When]
    ) -> Explanation:
        """The causes of the change from the equally long range before, as `Sketch.explain` gives.

        `against="1d"` compares with the same range a day earlier. With no range, the largest jump
        in the window's total is taken, and `notice` says which that is.
        """
        if not self.settings.fields:
            raise no_fields()
        with self._engine.current() as ring:
            if all(bound is None for bound in when.values()):
                return fields.explain_jump(ring, limit, against)
            when = self._comparable(when) if against is None else when
            return self._ask(fields.explain, when, limit, against)

    def history(
        self, key: Any = None, *, step: Duration | None = None, **selection: Unpack[Selection]
    ) -> Estimates[PaneEstimate]:
        """One key's total in each `step` of the range, oldest first; with no key, that of all.

        By default a step is a pane, of the length that suits the range if there are several.
        """
        if key is None:
            group, field = selection.pop("group", None), selection.pop("field", None)
            if (group, field, selection.pop("where", None)) != (None, None, None):
                raise QueryError("the history of a group or a field needs a key; give one.")
            return self._laid_out(self._ask(queries.totals, selection, step), "steps")
        scope, group, when = self._split(None, **selection)
        if scope:
            steps = self._ask(fields.history, when, texts_of([key])[0], step, scope)
        else:
            keys = Batch.encode(self.settings, [key])
            steps = self._ask(queries.history, when, keys, step, group)
        return self._laid_out(steps, "steps")

    def add_names(self, keys: Any, **when: Unpack[When]) -> None:
        """Supply text keys, to name those that the range's `top` or `changes` could list.

        Keys that any recent answer listed by fingerprint are named too. No counter changes.
        """
        batch = encode_names(self.settings, keys)
        with self._engine.held() as ring:
            queries.add_names(ring, self._span(**when), batch)

    def add(self, other: "WindowedSketch", weight: int = 1) -> Self:
        """Add `weight` × `other` pane by pane, all or nothing. The later "now" wins."""
        if not isinstance(other, WindowedSketch):
            raise MismatchError(
                "only one of the sketches has a window; take a range() of it to get a plain one."
            )
        self.settings.require_same(other.settings)
        self.window.require_same(other.window)
        with self._engine.current_with(other._engine) as (ours, theirs):
            ours.add(theirs, operator.index(weight))
        return self

    def copy(self) -> Self:
        with self._engine.current() as ring:
            twin = self._around(ring.copy())
        twin._engine.follows_wall_clock = self._engine.follows_wall_clock
        return twin

    def peak(self) -> int:
        """A bound on the magnitude of every counter of every range and change."""
        with self._engine.held() as ring:
            ring.require(ring.absent)
            return sum(pane.peak() for pane in ring.panes.values())

    def pane_indices(self) -> list[int]:
        """The numbers of the kept panes that have had updates, rising."""
        with self._engine.current() as ring:
            return sorted(ring.panes)

    def dump_pane(self, index: int) -> bytes:
        """One pane as the snapshot holds it, for stores that save only what has changed."""
        with self._engine.held() as ring:
            ring.require([index])
            return state.dump(ring.pane(index))

    def load_pane(self, index: int, data: bytes | memoryview) -> None:
        """Put a dumped pane in its place, unless it has expired."""
        with self._engine.current() as ring:
            ring.put(index, stored.restore_pane(ring, data))

    def drop_pane(self, index: int) -> None:
        """Empty a pane, as if it had never had updates."""
        with self._engine.held() as ring:
            ring.drop({index})

    def __iadd__(self, other: "WindowedSketch") -> Self:
        return self.add(other)

    def __isub__(self, other: "WindowedSketch") -> Self:
        return self.add(other, -1)

    def __add__(self, other: "WindowedSketch") -> Self:
        return self.copy().__iadd__(other)

    def __radd__(self, other: int) -> Self:
        """`sum(shards)` starts from 0."""
        return self.copy() if isinstance(other, int) and other == 0 else NotImplemented

    def __sub__(self, other: "WindowedSketch") -> Self:
        return self.copy().__isub__(other)

    def __eq__(self, other: object) -> bool:
        """Equal settings and windows, and in each pane what would be equal counters."""
        if not isinstance(other, WindowedSketch):
            return NotImplemented
        if not self.settings.same_sketch(other.settings) or self.window != other.window:
            return False
        with self._engine.current_with(other._engine) as (ours, theirs):
            indices = ours.panes.keys() | theirs.panes.keys()
            return all(ours.pane(index).same_counters(theirs.pane(index)) for index in indices)

    def __reduce__(self) -> tuple[Any, ...]:
        pickled = {"_ticking": self._engine.follows_wall_clock}  # The name that version 1 used.
        return type(self).from_bytes, (self.to_bytes(),), pickled

    def __setstate__(self, pickled: dict[str, bool]) -> None:
        self._engine.follows_wall_clock = pickled["_ticking"]

    def __repr__(self) -> str:
        shown = self.window.as_dict() | {"k": self.settings.k, "key_type": self.settings.key_type}
        return f"<WindowedSketch {', '.join(f'{name}={value!r}' for name, value in shown.items())}>"

    @classmethod
    def _around(cls, ring: Ring) -> Self:
        sketch = cls.__new__(cls)
        sketch._engine = WindowEngine(ring)
        return sketch

    def _split(
        self,
        prefix: Prefix | None,
        /,
        group: str | None = None,
        field: str | None = None,
        where: Where | None = None,
        **when: Unpack[When],
    ) -> tuple[Scope | None, str | None, When]:
        """Check a selection, and return its scope (with fields only), its group and its range."""
        return Scope.of(self.settings, group, field, where, prefix), check_group(group), when

    def _ask(
        self,
        query: Callable[Concatenate[Ring, Span, P], Result],
        when: When,
        *args: P.args,
        **kwargs: P.kwargs,
    ) -> Result:
        """Run a query on the range, and have its answer say if that was widened or cut."""
        with self._engine.held() as ring:
            span = self._span(**when)
            answer = query(ring, span, *args, **kwargs)
        answer.notice = span.notice
        if isinstance(answer, Answer):
            self._laid_out(answer, "keys" if answer.previous is None else "changes")
        return answer

    def _laid_out(self, answer: AnswerT, rows: RowKind) -> AnswerT:
        return laid_out(answer, Layout.of(self.settings, rows, self.window.zone))

    def _span(self, span: Span | None = None, **bounds: Any) -> Span:
        if span is None:
            return self.span(**bounds)
        ours = isinstance(span, Span) and any(span.grid == grid for grid, _ in self.window.tiers)
        if not ours or any(bound is not None for bound in bounds.values()):
            raise QueryError("give either a span of this sketch, or last, start and end.")
        return span

    def _comparable(self, when: When) -> When:
        """The range of `changes`, which depends on what is kept of the one before it."""
        bounds = {name: bound for name, bound in when.items() if bound is not None}
        if "span" in bounds:
            return when
        return {"span": Span.comparable(self.window, self.newest, **bounds)}


AnySketch = Sketch | WindowedSketch


def exact_first(settings: Settings, window: Window | None) -> AnySketch:
    """An empty sketch that keeps exact totals up to about a million keys, for one question."""
    if window is not None:
        return WindowedSketch._around(Ring(settings, window, MILLION_KEYS))
    return sketch_around(CellEngine(state.empty(settings, MILLION_KEYS)))


def ring_of(sketch: WindowedSketch) -> Ring:
    """The panes of a window that no other thread uses, for a store."""
    with sketch._engine.held() as ring:
        return ring


def inside(sketch: AnySketch) -> AnyEngine | WindowedSketch:
    """What takes encoded batches and reports `peak` and `footprint`, for either kind of sketch."""
    return engine_of(sketch) if isinstance(sketch, Sketch) else sketch


def load(data: bytes, max_bytes: int | None = None, *, wall_ms: int | None = None) -> AnySketch:
    """Open a snapshot of either kind.

    One from the future is refused like an update from there: merged, it would expire everything.
    `wall_ms` is the present, if this machine's clock is not the one to go by.
    """
    envelope = snapshot.unpack(data)
    if envelope.kind != stored.KIND:
        return Sketch.from_bytes(data, max_bytes)
    ring = stored.restore(envelope, max_bytes)
    window, wall = ring.window, now() if wall_ms is None else wall_ms
    if ring.newest is not None and ring.newest > window.index(wall + window.lead_ms):
        why = window.too_far_ahead(window.grid.start(ring.newest), wall)
        raise SnapshotError(f"the snapshot's {why}")
    return WindowedSketch._around(ring)
