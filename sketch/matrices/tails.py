"""How many rows Theorem 5 needs, by exact tails. docs/internals/algorithm.md has the derivation.

The shape is part of the stored format: equal settings must give the same one in every release and
on every platform. So nothing here touches a binary float.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Context, Decimal, localcontext
from fractions import Fraction
from itertools import count
from math import ceil, comb
from typing import NamedTuple, Self

from sketch.matrices.primes import digit_count, prime_from, smallest_base
from sketch.settings import Settings

# The paper's c: a row is bad for a key in it with probability at most 2/c.
C = 14


class Blocks(NamedTuple):
    """`chosen` of the `prime` blocks of a DeVore matrix."""

    prime: int
    chosen: int

    @property
    def rows(self) -> int:
        return self.prime * self.chosen

    @property
    def ones(self) -> float:
        return self.chosen


class Rows(NamedTuple):
    """`rows` rows of a Bernoulli matrix whose entries are 1 with probability 1/`period`."""

    period: int
    rows: int

    @property
    def ones(self) -> float:
        return self.rows / self.period


class Shape(NamedTuple):
    identification: Blocks | Rows | None
    estimation: Blocks | Rows

    @property
    def identification_rows(self) -> int:
        return self.identification.rows if self.identification else 0

    def counters(self, bits: int) -> int:
        return self.identification_rows * (1 + bits) + self.estimation.rows


@dataclass(frozen=True)
class Goal:
    """Tell the `head` = ⌈k/ε⌉ heaviest of `columns` keys apart, except with probability `risk`."""

    columns: int
    bits: int
    head: int
    risk: Fraction

    @classmethod
    def of(cls, settings: Settings, k: int) -> Self:
        head = ceil(k / Fraction(repr(settings.epsilon)))
        risk = 1 - Fraction(repr(settings.confidence))
        return cls(settings.columns, settings.bits, min(head, settings.columns), risk)

    def bad_blocks(self, prime: int) -> int:
        """Lemma 1: no more than this many of the P blocks are bad for any one key."""
        return min(2 * self.head * (digit_count(self.columns, prime) - 1), prime)

    def identifies(self, blocks: Blocks) -> bool:
        """Corollary 1: each of the 2k/ε heaviest keys has a good block, at half the risk."""
        all_bad = Fraction(comb(self.bad_blocks(blocks.prime), blocks.chosen), comb(*blocks))
        return 2 * self.head * all_bad <= self.risk / 2

    def estimates(self, blocks: Blocks, candidates: int) -> bool:
        """Corollary 2: most blocks are good for every candidate, at half the risk."""
        prime, chosen = blocks
        bad = self.bad_blocks(prime)
        ways = sum(
            comb(bad, j) * comb(prime - bad, chosen - j) for j in range(chosen // 2 + 1, chosen + 1)
        )
        return candidates * Fraction(ways, comb(prime, chosen)) <= self.risk / 2


def devore(goal: Goal) -> Shape:
    """Theorem 5, case 2."""

    def shape(prime: int) -> Shape:
        identification = next(b for n in count(1) if goal.identifies(b := Blocks(prime, n)))
        return Shape(identification, _estimation(goal, prime, identification.rows))

    return min(map(shape, _primes(goal)), key=lambda shape: shape.counters(goal.bits))


def hybrid(goal: Goal) -> Shape:
    """Theorem 5, case 3."""
    with localcontext(Context(prec=80)):
        good = 1 - Decimal(2) / C
        identification = _bernoulli(goal, good, goal.risk / 2 / (2 * goal.head))
    choices = (_estimation(goal, prime, identification.rows) for prime in _primes(goal))
    return Shape(identification, min(choices, key=lambda blocks: blocks.rows))


def scan(goal: Goal) -> Shape:
    """Theorem 5, case 1: in every column at once, good rows outnumber bad ones."""
    with localcontext(Context(prec=80)):
        bad = Decimal(2) / C
        chernoff = 1 - 2 * (bad * (1 - bad)).sqrt()
        return Shape(None, _bernoulli(goal, chernoff, goal.risk / goal.columns))


def deterministic(goal: Goal) -> Shape:
    """Theorem 1: every block, and for every key fewer than half of them bad."""
    prime = min(_smallest_primes(goal, c=4))
    return Shape(Blocks(prime, prime), Blocks(prime, prime))


def _smallest_primes(goal: Goal, c: int) -> Iterator[int]:
    """For each α, the smallest P above c·α·k/ε whose α + 1 digits write every key."""
    for alpha in count():
        needed, base = c * alpha * goal.head + 1, smallest_base(goal.columns, alpha + 1)
        yield prime_from(max(needed, base))
        if needed >= base:
            return


def _primes(goal: Goal) -> list[int]:
    """The P worth trying. One a little larger than the least can save a digit or a block."""
    smallest = list(_smallest_primes(goal, C))
    least = min(smallest)
    steps = [prime_from(least + least * eighths // 8) for eighths in range(8)]
    return sorted(
        prime
        for prime in {*smallest, *steps}
        if prime < 2 * least and C * goal.bad_blocks(prime) < 2 * prime
    )


def _estimation(goal: Goal, prime: int, candidates: int) -> Blocks:
    return next(b for n in count(1, 2) if goal.estimates(b := Blocks(prime, n), candidates))


def _bernoulli(goal: Goal, gain: Decimal, risk: Fraction) -> Rows:
    """The fewest rows that bring (1 − gain·p)^rows down to `risk`, where p = ε/(c·k)."""
    period = C * goal.head
    wanted = (Decimal(risk.numerator) / risk.denominator).ln()
    return Rows(period, ceil(wanted / (1 - gain / period).ln()))
