"""The inside of a `Sketch`: counters and names under one lock, changed by encoded batches.

Windows, the service and the command work at this level. It is not a public interface.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import ceil
from typing import Self

from sketch.arrays import INT64_MAX, Keys
from sketch.counters import ingest, overflow, snapshot
from sketch.counters.array import Counters
from sketch.counters.names import NameTable
from sketch.items import Item, Sign, Top
from sketch.matrices import planning
from sketch.recovery import listing
from sketch.recovery.intervals import Refinement, rank_plainly
from sketch.settings import Settings
from sketch.updates.batch import Batch


class Engine:
    """Every change is all or nothing. Threads may share one."""

    def __init__(self, counters: Counters, names: NameTable | None, bound: int) -> None:
        self.settings = counters.settings
        self._counters = counters
        self._names = names
        # No counter is larger than this, so most changes are known to fit without looking.
        self._bound = bound
        self._refinement: Refinement | None = None
        self._lock = threading.RLock()

    @classmethod
    def empty(cls, settings: Settings) -> Self:
        names = NameTable(settings) if settings.key_type == "text" else None
        return cls(Counters(settings), names, 0)

    @classmethod
    def from_bytes(cls, data: bytes | memoryview, max_bytes: int | None = None) -> Self:
        counters, names = snapshot.load(data, max_bytes)
        return cls(counters, names, counters.peak())

    def to_bytes(self) -> bytes:
        with self._lock:
            return snapshot.dump(self._counters, self._names)

    @property
    def footprint(self) -> int:
        """All the bytes held: the counters, the names, and what the last query worked out."""
        parts = self._counters.values, self._names, self._refinement
        return sum(part.nbytes for part in parts if part is not None)

    def peak(self) -> int:
        """The largest magnitude of any counter."""
        with self._lock:
            self._bound = self._counters.peak()
            return self._bound

    def apply(self, batch: Batch) -> None:
        """Add each delta to its key's total."""
        if len(batch) == 0:
            return
        gross = ceil(batch.gross)
        with self._lock:
            if self._bound + gross > INT64_MAX and self.peak() + gross > INT64_MAX:
                overflow.check_batch(self._counters, batch)
            self._bound += gross
            self._refinement = None
            ingest.apply(self._counters, batch, self._names)

    def add(self, other: "Engine", weight: int = 1) -> None:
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

    def copy(self, decimals: int | None = None) -> Self:
        """With `decimals`, the same counters are read with that many places."""
        settings = self.settings if decimals is None else replace(self.settings, decimals=decimals)
        with self._lock:
            counters = Counters(settings, self._counters.values.copy())
            names = None if self._names is None else self._names.copy()
            return type(self)(counters, names, self._bound)

    def same_counters(self, other: "Engine") -> bool:
        with self._locked_with(other):
            ours, theirs = self._counters.values, other._counters.values
            return self.settings == other.settings and bool((ours == theirs).all())

    def top(self, limit: int | None = None, refine: bool = True, sign: Sign = "any") -> Top[Item]:
        count, signum = listing.check_query(self.settings, limit, refine, sign)
        with self._lock:
            if refine:
                ranking = self._refined().rank(count, signum)
            else:
                ranking = rank_plainly(self._counters, count, signum)
                if planning.plan(self.settings).prime is not None:
                    ranking = self._refined(remember=False).widened(ranking)
            names = self.names_of(ranking.heaviest.keys)
        return listing.top(self.settings, ranking, names, count, bool(refine))

    def estimate(self, batch: Batch, remember: bool = True) -> list[Item]:
        """The batch's keys, in order. A remembered refinement is as large as the counters."""
        with self._lock:
            bounded = self._refined(remember).estimate(batch.keys)
            names = self.names_of(batch.keys) if batch.names is None else batch.names.to_pylist()
        return listing.items(self.settings, bounded, names)

    def names_of(self, keys: Keys) -> list[str | None] | None:
        """The names that are kept for these fingerprints, or None unless the keys are text."""
        with self._lock:
            return None if self._names is None else self._names.lookup(keys[:, 0])

    def _refined(self, remember: bool = True) -> Refinement:
        refinement = self._refinement or Refinement(self._counters)
        if remember:
            self._refinement = refinement
        return refinement

    @contextmanager
    def _locked_with(self, other: "Engine") -> Iterator[None]:
        # One order for everybody, so that a += b beside b += a cannot deadlock.
        first, second = sorted((self, other), key=id)
        with first._lock, second._lock:
            yield
