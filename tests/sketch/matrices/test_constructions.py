import hashlib
from itertools import combinations

import numpy as np
import pytest

from sketch import Sketch
from sketch.core import engine_of
from sketch.kernels.columns import devore_rows
from sketch.matrices.constructions import matrices_for
from sketch.matrices.primes import digit_count, prime_up_to
from sketch.settings import Settings


def devore_row(key, prime, block):
    """Q_key(block), where the coefficients of Q_key are the digits of the key in base P."""
    value, power = 0, 1
    while key:
        key, digit = divmod(key, prime)
        value, power = value + digit * power, power * block
    return value % prime


def bernoulli_column(key, matrix):
    """The walk that docs/internals/stored-formats.md specifies, in Python's integers."""

    def mix(z):
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return z ^ z >> 31

    state, row, ones = mix((mix(matrix.secret ^ key) + matrix.secret) % 2**64), 0, []
    while row < matrix.rows:
        state = (state + 0x9E3779B97F4A7C15) % 2**64
        draw, survival = mix(state) >> 2, 2**62
        for _ in range(4 * matrix.period - 1):
            survival -= survival // matrix.period
            row += 1
            if survival <= draw:
                ones.append(row - 1)
                break
    return [one for one in ones if one < matrix.rows]


def dense(matrix, universe):
    cells = np.zeros((matrix.rows, universe), np.int64)
    for key in range(universe):
        if hasattr(matrix, "blocks"):
            for j, block in enumerate(matrix.blocks.tolist()):
                cells[j * matrix.prime + devore_row(key, matrix.prime, block), key] = 1
        else:
            cells[bernoulli_column(key, matrix), key] = 1
    return cells


def words(keys, count):
    return np.array([[key >> 64 * w & 2**64 - 1 for w in range(count)] for key in keys], np.uint64)


@pytest.mark.parametrize("scheme", ["devore", "hybrid", "scan", "deterministic"])
def test_counters_are_the_papers_matrix_times_the_totals(scheme):
    universe, rng = 700, np.random.default_rng(0)
    keys, deltas = rng.integers(0, universe, 5000), rng.integers(-50, 100, 5000)
    sketch = Sketch(k=1, universe=universe, scheme=scheme, seed=3)
    sketch.update(keys, deltas)

    x = np.zeros(universe, np.int64)
    np.add.at(x, keys, deltas)
    counters = engine_of(sketch)._counters
    identification, estimation = counters.matrices
    assert counters.estimation.tolist() == (dense(estimation, universe) @ x).tolist()
    if identification:
        bit_tests = np.array([[1] * universe, *(np.arange(universe) >> i & 1 for i in range(10))])
        tensor = dense(identification, universe)[:, None, :] * bit_tests
        assert counters.identification.tolist() == (tensor @ x).tolist()


def test_two_devore_columns_share_at_most_alpha_rows():
    matrix = matrices_for(Settings(k=1, universe=400, scheme="deterministic")).estimation
    rows = matrix.columns(words(range(400), 1)).rows.reshape(400, -1)
    assert max((a == b).sum() for a, b in combinations(rows, 2)) == matrix.digits - 1


@pytest.mark.parametrize("prime", [2, 7151, prime_up_to(2**28)])
@pytest.mark.parametrize("width", [1, 2])
def test_rows_match_big_integers_at_the_edges(prime, width):
    top = 2 ** (64 * width)
    keys = [0, 1, prime - 1, prime, 2**63, 2**64 - 1, top - prime, top - 1, top // 3]
    blocks = [0, 1, prime // 2, prime - 1]
    powers = [[pow(b, d, prime) for d in range(digit_count(top, prime))] for b in blocks]
    assert devore_rows(words(keys, width), np.array(powers), prime).tolist() == [
        [j * prime + devore_row(key, prime, block) for j, block in enumerate(blocks)]
        for key in keys
    ]


def test_largest_deltas_on_the_largest_keys_match_big_integers():
    updates = [(2**64 - 1, 2**63 - 1), (2**64 - 2, -(2**63) + 1), (2**64 - 1, -(2**62))]
    sketch = Sketch(k=1)
    sketch.update(*zip(*updates, strict=True))

    matrix = engine_of(sketch)._counters.matrices.identification
    expected = [[0] * 65 for _ in range(matrix.rows)]
    for key, delta in updates:
        for j, block in enumerate(matrix.blocks.tolist()):
            row = expected[j * matrix.prime + devore_row(key, matrix.prime, block)]
            for test, bit in enumerate([1, *(key >> i & 1 for i in range(64))]):
                row[test] += bit * delta
    assert engine_of(sketch)._counters.identification.tolist() == expected


def test_bernoulli_entries_behave_as_independent_coins():
    matrix = matrices_for(Settings(k=1, universe=2**20, scheme="scan")).estimation
    count, p = 20_000, 1 / matrix.period
    columns = matrix.columns(words(range(count), 1))
    cells = np.zeros((count, matrix.rows), np.bool_)
    cells[columns.owners, columns.rows] = True
    assert cells.mean() == pytest.approx(p, rel=0.01)
    assert columns.ones.var() == pytest.approx(matrix.rows * p * (1 - p), rel=0.05)
    assert cells.sum(axis=0).var() == pytest.approx(count * p * (1 - p), rel=0.2)
    assert (cells[1:] & cells[:-1]).mean() == pytest.approx(p * p, rel=0.03)
    assert (cells[:, 1:] & cells[:, :-1]).mean() == pytest.approx(p * p, rel=0.03)


def test_blocks_are_drawn_as_the_format_specifies():
    matrix = matrices_for(Settings(seed=7)).identification
    draws = (hashlib.sha256(b"topsketch/identification/7/%d" % i) for i in range(4))
    assert matrix.blocks.tolist() == sorted(int(d.hexdigest(), 16) % matrix.prime for d in draws)
