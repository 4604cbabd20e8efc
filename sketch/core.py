"""The sketch: the heaviest keys of a stream whose counts go up and down, in fixed memory.

Let x be the vector of net totals and T the ℓ1 mass outside its k/ε largest entries. With
probability `confidence`, Algorithm 1 finds every key with a total of 4εT/k or more, and each
estimate is within εT/k of the truth. For k=100 and 64-bit keys that takes about 19 MiB, however
long the stream is.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import ceil
from typing import Any, Self

from sketch import answers, ingest, overflow, sizing, snapshot
from sketch.arrays import INT64_MAX, Keys
from sketch.batch import Batch
from sketch.bounds import Refinement, rank_plainly
from sketch.counters import Counters
from sketch.items import Item, Sign, Top
from sketch.names import NameTable
from sketch.settings import KeyType, Scheme, Settings
from sketch.sizing import Plan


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
    """

    _lock: threading.RLock
    _refinement: Refinement | None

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
    ) -> None:
        sizes: dict[str, Any] = {"memory": memory, "name_memory": name_memory}
        settings = Settings(
            k, epsilon, confidence, key_type, universe, decimals, scheme, seed=seed, **sizes
        )
        self._hold(Counters(settings), NameTable(settings) if key_type == "text" else None, 0)

    @property
    def settings(self) -> Settings:
        return self._counters.settings

    @property
    def plan(self) -> Plan:
        """The shape and cost of this sketch, and what is proven of it."""
        return sizing.plan(self.settings)

    @property
    def nbytes(self) -> int:
        """The size of the counters, which never changes."""
        return self._counters.values.nbytes

    def update(self, keys: object, deltas: object = 1) -> None:
        """Add each delta to its key's total. If any update is refused, none is applied."""
        self.apply(Batch.encode(self.settings, keys, deltas))

    def top(self, limit: int | None = None, refine: bool = True, sign: Sign = "any") -> Top[Item]:
        """Up to `limit` keys, 2k by default, by falling magnitude of their totals.

        `refine=False` is Algorithm 1 exactly, which is what the theorems cover. The refined list is
        far more accurate, and is shorter than asked rather than padded with noise.
        """
        count, signum = answers.check_query(self.settings, limit, refine, sign)
        with self._lock:
            if refine:
                ranking = self._refined().rank(count, signum)
            else:
                ranking = rank_plainly(self._counters, count, signum)
                if self.plan.prime is not None:
                    ranking = self._refined(remember=False).widened(ranking)
            names = self.names_of(ranking.heaviest.keys)
        return answers.top(self.settings, ranking, names, count, bool(refine))

    def estimate(self, keys: object) -> list[Item]:
        """The refined estimate of each key, in the order asked."""
        return self.estimate_batch(Batch.encode(self.settings, keys))

    def copy(self) -> Self:
        return self.with_decimals(self.settings.decimals)

    def to_bytes(self) -> bytes:
        """A snapshot that every later release can read, on any platform."""
        with self._lock:
            return snapshot.dump(self._counters, self._names)

    @classmethod
    def from_bytes(cls, data: bytes | memoryview, max_bytes: int | None = None) -> Self:
        """Open a snapshot, unless it is damaged or its counters need more than `max_bytes`."""
        return cls.__new__(cls)._hold(*snapshot.load(data, max_bytes), None)

    def __iadd__(self, other: "Sketch") -> Self:
        return self.add(other) if isinstance(other, Sketch) else NotImplemented

    def __isub__(self, other: "Sketch") -> Self:
        return self.add(other, -1) if isinstance(other, Sketch) else NotImplemented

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
        with self._locked_with(other):
            ours, theirs = self._counters, other._counters
            return ours.settings == theirs.settings and bool((ours.values == theirs.values).all())

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_bytes, (self.to_bytes(),)

    def __repr__(self) -> str:
        """The settings that differ from the defaults, but never the seed, which may be secret."""
        usual = Settings(seed=self.settings.seed).as_dict()
        ours = self.settings.as_dict().items()
        shown = (f"{name}={value!r}" for name, value in ours if name == "k" or value != usual[name])
        return f"{type(self).__name__}({', '.join(shown)})"

    # What follows serves windows and the service. It is not part of the public interface.

    @classmethod
    def of(cls, settings: Settings) -> Self:
        return cls(**settings.as_dict())

    @property
    def footprint(self) -> int:
        """All the bytes held: the counters, the names, and what the last query worked out."""
        parts = self._names, self._refinement
        return self.nbytes + sum(part.nbytes for part in parts if part is not None)

    def peak(self) -> int:
        """The largest magnitude of any counter."""
        with self._lock:
            self._bound = self._counters.peak()
            return self._bound

    def apply(self, batch: Batch) -> None:
        """`update`, for updates that are already encoded."""
        if len(batch) == 0:
            return
        gross = ceil(batch.gross)
        with self._lock:
            if self._bound + gross > INT64_MAX and self.peak() + gross > INT64_MAX:
                overflow.check_batch(self._counters, batch)
            self._bound += gross
            self._refinement = None
            ingest.apply(self._counters, batch, self._names)

    def add(self, other: "Sketch", weight: int = 1) -> Self:
        """Add `weight` times `other`, in place."""
        self.settings.require_same(other.settings)
        with self._locked_with(other):
            if (
                self._bound + abs(weight) * other._bound > INT64_MAX
                and self.peak() + abs(weight) * other.peak() > INT64_MAX
            ):
                overflow.check_sum(self._counters, other._counters, weight)
            self._bound += abs(weight) * other._bound
            self._refinement = None
            values = other._counters.values
            self._counters.values += values if weight == 1 else weight * values
            if self._names is not None and other._names is not None and other is not self:
                self._names.merge(other._names, self._counters, weight)
        return self

    def with_decimals(self, decimals: int) -> Self:
        """A copy of the counters, read with this many places."""
        settings = replace(self.settings, decimals=decimals)
        with self._lock:
            counters = Counters(settings, self._counters.values.copy())
            names = None if self._names is None else self._names.copy()
            return type(self).__new__(type(self))._hold(counters, names, self._bound)

    def estimate_batch(self, batch: Batch, remember: bool = True) -> list[Item]:
        """`estimate`, for encoded keys. A remembered refinement is as large as the counters."""
        with self._lock:
            bounded = self._refined(remember).estimate(batch.keys)
            names = self.names_of(batch.keys) if batch.names is None else batch.names.to_pylist()
        return answers.items(self.settings, bounded, names)

    def names_of(self, keys: Keys) -> list[str | None] | None:
        """The names that are kept for these fingerprints, or None unless the keys are text."""
        with self._lock:
            return None if self._names is None else self._names.lookup(keys[:, 0])

    def _hold(self, counters: Counters, names: NameTable | None, bound: int | None) -> Self:
        self._counters = counters
        self._names = names
        # No counter is larger than this, so most changes are known to fit without looking.
        self._bound = counters.peak() if bound is None else bound
        self._refinement = None
        self._lock = threading.RLock()
        return self

    def _refined(self, remember: bool = True) -> Refinement:
        refinement = self._refinement or Refinement(self._counters)
        if remember:
            self._refinement = refinement
        return refinement

    @contextmanager
    def _locked_with(self, other: "Sketch") -> Iterator[None]:
        # One order for everybody, so that a += b beside b += a cannot deadlock.
        first, second = sorted((self, other), key=id)
        with first._lock, second._lock:
            yield
