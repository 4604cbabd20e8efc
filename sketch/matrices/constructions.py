"""The binary matrices, never stored: a matrix only says which rows a key touches."""

import hashlib
from collections.abc import Iterator
from functools import lru_cache
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from sketch.arrays import Ints, Keys, Mask
from sketch.kernels import bernoulli
from sketch.kernels.columns import devore_rows
from sketch.kernels.compiler import frozen
from sketch.kernels.locate import Locator
from sketch.matrices import planning
from sketch.matrices.primes import digit_count
from sketch.matrices.tails import Blocks, Rows
from sketch.settings import Settings

_ONES_AT_A_TIME = 2**18


class Columns(NamedTuple):
    """The ones of the i-th key's column are in `rows[starts[i]:starts[i + 1]]`, ascending."""

    starts: Ints
    rows: Ints

    @property
    def ones(self) -> Ints:
        return np.diff(self.starts)

    @property
    def owners(self) -> Ints:
        """For each entry of `rows`, the i that it belongs to."""
        return np.repeat(np.arange(len(self.starts) - 1), self.ones)

    def cut(self, most: int) -> "Columns":
        """Only the first `most` ones of each column."""
        if self.ones.max(initial=0) <= most:
            return self
        kept = np.arange(len(self.rows)) - self.starts[self.owners] < most
        return Columns(np.append(0, np.cumsum(np.minimum(self.ones, most))), self.rows[kept])


class DeVore:
    """Some blocks of DeVore's matrix (section 2.1 of the paper).

    The base-P digits of a key are the coefficients of a polynomial Q over the field of P elements.
    In block b the key has one 1, in row Q(b). Two keys share a row in at most `digits − 1` blocks.
    """

    def __init__(self, shape: Blocks, columns: int, draws: Iterator[int]) -> None:
        self.prime, self.rows, self.ones = shape.prime, shape.rows, shape.ones
        self.digits = digit_count(columns, self.prime)
        chosen = set(range(self.prime)) if shape.chosen == self.prime else set()
        while len(chosen) < shape.chosen:
            chosen.add(next(draws) % self.prime)
        self.blocks = np.array(sorted(chosen), np.int64)
        self.powers = np.array(
            [[pow(block, d, self.prime) for d in range(self.digits)] for block in sorted(chosen)]
        )

    def columns(self, keys: Keys) -> Columns:
        rows = devore_rows(frozen(keys), self.powers, self.prime).ravel()
        return Columns(np.arange(0, len(rows) + 1, len(self.blocks)), rows)

    def holds(self, keys: Keys, rows: Ints) -> Mask:
        """Whether `keys[i, j]` has a 1 in `rows[i]`. The rows ascend."""
        holds, locator = np.empty(keys.shape[:2], np.bool_), Locator(self.prime)
        edges = np.searchsorted(rows, np.arange(0, self.rows + 1, self.prime))
        for block in np.flatnonzero(np.diff(edges)):
            part = slice(*edges[block : block + 2])
            some = keys[part].reshape(-1, keys.shape[2])
            places = locator.rows(some, self.powers[block : block + 1])[0, : len(some)]
            holds[part] = places.reshape(-1, keys.shape[1]) == rows[part, np.newaxis] % self.prime
        return holds

    def as_json(self) -> dict[str, Any]:
        blocks = "all" if len(self.blocks) == self.prime else self.blocks.tolist()
        return {"prime": self.prime, "blocks": blocks}


class Bernoulli:
    """Rows of the matrix of Theorem 2: each entry is 1 with probability 1/`period`.

    The paper stores it. Here a keyed hash draws a column when it is needed, one draw for each 1.
    """

    def __init__(self, shape: Rows, draws: Iterator[int]) -> None:
        self.period, self.rows, self.ones = shape.period, shape.rows, shape.ones
        self.secret = next(draws) % 2**64
        self._survival = bernoulli.survival_table(self.period, 4 * self.period)

    def columns(self, keys: Keys) -> Columns:
        keys, secret = frozen(keys), np.uint64(self.secret)
        starts = np.empty(len(keys) + 1, np.int64)
        room = int(1.1 * self.ones * (len(keys) + 1)) + 1
        while True:
            rows = np.empty(room, np.int64)
            bernoulli.walk(keys, secret, self.period, self._survival, self.rows, starts, rows)
            if starts[-1] < room:
                return Columns(starts, rows[: starts[-1]])
            room = int(starts[-1]) + 1

    def holds(self, keys: Keys, rows: Ints) -> Mask:
        """Whether `keys[i, j]` has a 1 in `rows[i]`."""
        every = keys.reshape(-1, keys.shape[2])
        holds = np.zeros(len(every), np.bool_)
        for part in parts(self, len(every)):
            columns = self.columns(every[part])
            owners = part.start + columns.owners
            holds[owners[columns.rows == rows[owners // keys.shape[1]]]] = True
        return holds.reshape(keys.shape[:2])

    def as_json(self) -> dict[str, Any]:
        return {"period": self.period, "rows": self.rows, "secret": self.secret}


Matrix = DeVore | Bernoulli


class Matrices(NamedTuple):
    """The paper's M_s′, which the scan scheme does without, and M_s̃."""

    identification: Matrix | None
    estimation: Matrix

    def as_json(self) -> dict[str, Any]:
        return {role: matrix and matrix.as_json() for role, matrix in self._asdict().items()}


@lru_cache(maxsize=32)
def matrices_for(settings: Settings) -> Matrices:
    def build(shape: Blocks | Rows, role: str) -> Matrix:
        draws = _draws(role, settings.seed)
        if isinstance(shape, Blocks):
            return DeVore(shape, settings.columns, draws)
        return Bernoulli(shape, draws)

    identification, estimation = planning.shape(settings)
    return Matrices(
        build(identification, "identification") if identification else None,
        build(estimation, "estimation"),
    )


def parts(matrix: Matrix, keys: int, ones: int = _ONES_AT_A_TIME) -> Iterator[slice]:
    """Cut `keys` keys into at least one slice, each with columns that take little memory."""
    step = max(int(ones / matrix.ones), 1)
    return (slice(start, min(start + step, keys)) for start in range(0, max(keys, 1), step))


def _draws(role: str, seed: int) -> Iterator[int]:
    """Random numbers that depend on no library's choice of generator."""
    for i in count():
        yield int.from_bytes(hashlib.sha256(f"topsketch/{role}/{seed}/{i}".encode()).digest())
