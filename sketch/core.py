"""The sketch: the heaviest keys of a stream whose counts go up and down, in fixed memory.

Let x be the vector of net totals and T the ℓ1 mass outside its k/ε largest entries. With
probability `confidence`, Algorithm 1 finds every key with a total of 4εT/k or more, and each
estimate is within εT/k of the truth. For k=100 and 64-bit keys that takes about 19 MiB, however
long the stream is.
"""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, Protocol, Self

from sketch.answer import AnswerT, laid_out
from sketch.cells import stored
from sketch.cells.engine import CellEngine, fields_of
from sketch.cells.fields import causes
from sketch.cells.fields import state as with_fields
from sketch.cells.fields.recovered import Recovered
from sketch.cells.fields.view import Prefix, Scope, View, Where, no_fields
from sketch.cells.groups import Groups
from sketch.cells.pages import Page, check_group
from sketch.counters import snapshot
from sketch.counters.ingest import THREADS
from sketch.engine import Engine, encode_names, no_groups
from sketch.errors import QueryError, UpdateError
from sketch.explanation import Explanation
from sketch.items import Estimates, GroupTops, Item, Sign, Top
from sketch.matrices import planning
from sketch.matrices.planning import Plan
from sketch.settings import KeyType, Scheme, Settings
from sketch.tables import Layout, RowKind
from sketch.updates import nulls
from sketch.updates.batch import Batch
from sketch.updates.records import texts_of
from sketch.updates.singles import Singles


class AnyEngine(Protocol):
    """The inside of a sketch: an `Engine` of counters alone, or a `CellEngine`."""

    settings: Settings
    singles: Singles

    @property
    def footprint(self) -> int: ...
    def peak(self) -> int: ...
    def apply(self, batch: Batch, threads: int = 1) -> None: ...
    def add(self, other: Self, weight: int = 1) -> None: ...
    def top(self, limit: int | None, refine: bool, sign: Sign) -> Top[Item]: ...
    def estimate(self, batch: Batch) -> list[Item]: ...
    def add_names(self, batch: Batch) -> None: ...
    def same_counters(self, other: Self) -> bool: ...
    def copy(self) -> Self: ...
    def to_bytes(self) -> bytes: ...


class Sketch:
    """A linear sketch of a stream of (key, delta) updates. Threads may share one.

    Args:
        k: How many heavy keys to size for.
        epsilon: The paper's ε. Halving it halves the error bound and doubles the memory.
        confidence: The paper's σ, and the coverage of each item's interval.
        key_type: What the keys are.
        universe: Integer keys are from 0 up to, but not including, this.
        decimals: The places kept of each delta.
        scheme: Which of the paper's constructions to use.
        memory: Size the counters by this budget, such as `"4MiB"`, and not by Theorem 5.
        seed: Chooses the matrices. Keep it secret if an adversary controls the stream.
        name_memory: The budget for the names of text keys.
        spell_bytes: Sum the spelling of text keys up to this long, so that an exact answer has
            their names after any deletion or subtraction. 64 adds a fifth to the counters.
        grouped: Keep a top for each group of updates. A group holds its exact totals until
            counters would be cheaper, and from then on counters with the settings above.
        group_memory: The limit on the size of all groups together. A change that would pass it
            raises `SketchFullError`.
        fields: Count records with these columns, up to ten, in place of keys. The sketch then
            explains changes, and ranks any field. It is sized by `memory`, 4 MiB by default.
    """

    # Set on the sketch of a window's range, if that was widened to whole panes.
    notice: str | None = None
    # Set on a snapshot from a service, if a live source of the sketch was stale.
    warning: str | None = None

    def __init__(
        self,
        k: int = 10,
        epsilon: float = 1.0,
        confidence: float = 0.99,
        key_type: KeyType = "integer",
        universe: int = 2**64,
        decimals: int = 0,
        scheme: Scheme = "devore",
        memory: int | str | None = None,
        seed: int = 0,
        name_memory: int | str = "4MiB",
        spell_bytes: int = 0,
        grouped: bool = False,
        group_memory: int | str = "1GiB",
        fields: Sequence[str] = (),
    ) -> None:
        # `Settings` is typed as what it holds, but also takes sizes as text and any sequence.
        converted: dict[str, Any] = {
            "memory": memory,
            "name_memory": name_memory,
            "spell_bytes": spell_bytes,
            "grouped": grouped,
            "group_memory": group_memory,
            "fields": fields,
        }
        settings = Settings(
            k, epsilon, confidence, key_type, universe, decimals, scheme, seed=seed, **converted
        )
        self._engine: AnyEngine
        if settings.fields:
            self._engine = CellEngine(with_fields.empty(settings))
        else:
            self._engine = CellEngine(Groups(settings)) if grouped else Engine.empty(settings)

    @property
    def settings(self) -> Settings:
        return self._engine.settings

    @property
    def plan(self) -> Plan:
        """The shape and cost of this sketch, or of one group's counters, and what is proven."""
        return planning.plan(self.settings)

    @property
    def nbytes(self) -> int:
        """The size of the counters, which never changes. With groups, what `group_memory` caps."""
        return self._groups().size if self.settings.grouped else self.plan.nbytes

    def update(
        self,
        keys: object,
        deltas: object = 1,
        *,
        groups: object = None,
        threads: int | None = None,
        skip_nulls: bool = False,
    ) -> int | None:
        """Add each delta to its key's total. If any update is refused, none is applied.

        The columns of a data frame or an Arrow table together make one text key, as `--key a,b`
        does. With fields, the `keys` are records: a frame, a mapping from each field to its column,
        or a list of mappings. A grouped sketch needs `groups`: one for each update, or one for all.

        A null is refused. With `skip_nulls`, its update is left out instead, and the number of
        those is returned.

        A large batch is shared between at most `threads` threads: by default one for each core, up
        to four. The counters are the same however many there are.
        """
        if threads is not None and (type(threads) is not int or threads < 1):
            raise UpdateError(f"threads is {threads!r}; it must be a whole number from 1 up.")
        if skip_nulls:
            with nulls.dropped(self.settings.fields, keys, deltas, None, groups) as kept:
                self.update(kept.keys, kept.deltas, groups=kept.groups, threads=threads)
            return kept.skipped
        if not self._engine.singles.add(keys, deltas, groups):
            batch = Batch.encode(self.settings, keys, deltas, groups=groups)
            self._engine.apply(batch, threads or THREADS)
        return None

    def top(
        self,
        limit: int | None = None,
        refine: bool = True,
        sign: Sign = "any",
        *,
        group: str | None = None,
        field: str | None = None,
        where: Where | None = None,
        prefix: Prefix | None = None,
    ) -> Top[Item]:
        """Up to `limit` keys, twice `k` by default, by falling magnitude of their totals.

        Keys whose totals are equally large are in order of key.

        `refine=False` is Algorithm 1 exactly, which is what the theorems cover. The refined list is
        far more accurate, and is shorter than asked rather than padded with noise.

        A grouped sketch ranks the keys of one `group`, or else their totals over all groups.

        A sketch with fields ranks the values of one `field`: in all records, or `where` one other
        has a value, as in `{"status": 500}`. With `prefix="any"` it ranks the field's subnets.
        """
        if scope := Scope.of(self.settings, group, field, where, prefix):
            with self._fields().held() as state:
                top = View(Recovered(fields_of(state)), scope).top(limit, refine, sign)
        elif group is None:
            top = self._engine.top(limit, refine, sign)
        else:
            top = self._groups().top(limit, refine, sign, check_group(group))
        return self._finished(top)

    def groups(
        self,
        limit: int | None = None,
        refine: bool = True,
        sign: Sign = "any",
        *,
        count: int | None = None,
        offset: int = 0,
        search: str | None = None,
    ) -> GroupTops[Item]:
        """The `top` of every group, by falling magnitude of the groups' totals.

        `count` and `offset` choose a page of the groups. `search` keeps those whose names contain
        it, in either case. A `limit` of 0 gives the groups' totals alone.
        """
        tops = self._groups().groups(limit, refine, sign, Page(count, offset, search))
        return self._finished(tops, "totals" if limit == 0 else "keys")

    def explain(self, before: "Sketch", limit: int | None = None) -> Explanation:
        """Up to `limit` causes, ten by default, of the change from `before` to this sketch.

        Both need the same fields. Each cause is the narrowest description that holds its change.
        """
        if not isinstance(before, Sketch):
            raise QueryError("explain compares with an earlier sketch; pass that as before.")
        self._fields().settings.require_same(before.settings)
        earlier = before.copy()  # Another thread may go on updating it.
        with (self - earlier)._fields().held() as change, earlier._fields().held() as state:
            return causes.explain(Recovered(fields_of(state)), fields_of(change), limit)

    def estimate(
        self,
        keys: object,
        *,
        group: str | None = None,
        field: str | None = None,
        where: Where | None = None,
    ) -> Estimates[Item]:
        """The refined estimate of each key, in the order asked: in one `group`, or over all.

        With fields, the keys are values, folders or subnets of one `field`, as in `top`.
        """
        if scope := Scope.of(self.settings, group, field, where):
            with self._fields().held() as state:
                items = View(Recovered(fields_of(state)), scope).estimate(texts_of(keys))
        elif group is None:
            items = self._engine.estimate(Batch.encode(self.settings, keys))
        else:
            batch = Batch.encode(self.settings, keys)
            items = self._groups().estimate(batch, group=check_group(group))
        return self._finished(Estimates(items))

    def add_names(self, keys: object) -> None:
        """Supply text keys, so that `top` can name those it would list by fingerprint.

        No counter changes. Any number of keys may be given, in one call or several: only those
        that can be listed now are kept, within `name_memory`.
        """
        self._engine.add_names(encode_names(self.settings, keys))

    def copy(self) -> Self:
        twin = self._around(self._engine.copy())
        twin.notice = self.notice
        return twin

    def to_bytes(self) -> bytes:
        """A snapshot that every later release can read, on any platform."""
        return self._engine.to_bytes()

    @classmethod
    def from_bytes(cls, data: bytes | memoryview, max_bytes: int | None = None) -> Self:
        """Open a snapshot, unless it is damaged or its counters need more than `max_bytes`."""
        envelope = snapshot.unpack(data)
        if envelope.kind == stored.KIND:
            return cls._around(CellEngine(stored.load(envelope, max_bytes)))
        if envelope.kind == with_fields.KIND:
            return cls._around(CellEngine(with_fields.load(envelope, max_bytes)))
        return cls._around(Engine.load(envelope, max_bytes))

    def __iadd__(self, other: "Sketch") -> Self:
        if not isinstance(other, Sketch):
            return NotImplemented
        self._engine.add(other._engine)
        return self

    def __isub__(self, other: "Sketch") -> Self:
        if not isinstance(other, Sketch):
            return NotImplemented
        self._engine.add(other._engine, -1)
        return self

    def __add__(self, other: "Sketch") -> Self:
        """Exactly the sketch of both streams."""
        return self.copy().__iadd__(other)

    def __radd__(self, start: int) -> Self:
        """Lets `sum(sketches)` start from 0."""
        return self.copy() if type(start) is int and start == 0 else NotImplemented

    def __sub__(self, other: "Sketch") -> Self:
        """Exactly the sketch of this stream with the other's updates negated."""
        return self.copy().__isub__(other)

    def __eq__(self, other: object) -> bool:
        """Equal settings and equal counters. The names kept for text keys may differ."""
        if not isinstance(other, Sketch):
            return NotImplemented
        alike = type(self._engine) is type(other._engine)
        return alike and self._engine.same_counters(other._engine)

    def __reduce__(self) -> tuple[Any, ...]:
        state = {"notice": self.notice} if self.notice else None
        return type(self).from_bytes, (self.to_bytes(),), state

    def __repr__(self) -> str:
        """The settings that differ from the defaults, but never the seed, which may be secret."""
        usual = asdict(Settings(seed=self.settings.seed)).items()
        ours = self.settings.as_dict().items()
        shown = (
            f"{name}={value!r}" for name, value in ours if name == "k" or (name, value) not in usual
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def _finished(self, answer: AnswerT, rows: RowKind = "keys") -> AnswerT:
        """The answer, with what the sketch knows of its range and of its columns."""
        answer.notice = self.notice
        return laid_out(answer, Layout.of(self.settings, rows))

    def _groups(self) -> CellEngine:
        if not isinstance(self._engine, CellEngine):
            raise no_groups()
        return self._engine

    def _fields(self) -> CellEngine:
        if not (self.settings.fields and isinstance(self._engine, CellEngine)):
            raise no_fields()
        return self._engine

    @classmethod
    def _around(cls, engine: AnyEngine) -> Self:
        sketch = cls.__new__(cls)
        sketch._engine = engine
        return sketch


def engine_of(sketch: Sketch) -> AnyEngine:
    """The inside of a sketch, for the service and the command. Not a public interface."""
    return sketch._engine


def sketch_around(engine: AnyEngine) -> Sketch:
    """The inverse of `engine_of`."""
    return Sketch._around(engine)
