"""Choosing the causes of a change. This is a heuristic, which the theorems do not cover.

1. Of the values and pairs that stand out, take the one with the most surprising change.
2. Narrow it by every value that holds nearly all of that change, as its pairs with the values so
   far show. That gives causes of three or more fields without counting triples.
3. Drop the values that are redundant, such as one that nearly all traffic has.
4. Take the cause's part out of all other terms, and start again.

A *term* is one value or a pair. Its *background* is the total that it would have had if it had
grown like the traffic outside the causes, and its *excess* is the rest. That growth depends on the
causes, so it is estimated again as they are found. A `sign` is 1 for a rise and −1 for a fall.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from math import ceil, copysign
from typing import NamedTuple

from sketch.cells.fields.comparison import Comparison, Movement, surprise
from sketch.cells.fields.recovered import Recovered, Term, term
from sketch.cells.fields.state import Fields
from sketch.cells.fields.values import Value
from sketch.errors import QueryError
from sketch.explanation import Cause, Explanation, Verdict
from sketch.updates.deltas import to_amount

#: Values of different fields, all of which a record must have.
Description = tuple[Value, ...]

DEFAULT_LIMIT, MAX_LIMIT = 10, 100

_NEARLY_ALL = 0.9
# A value is redundant if this share of all traffic has it, or of the traffic with another value.
_COMMON, _IMPLIED = 0.5, 0.9
# A part of a change is a cause by itself if it is this large, and this many times as concentrated.
_PART, _CONCENTRATED = 0.2, 5
# A background of less than this share of a change is as good as none.
_PURE = 0.001
# A wider description with less than this share of a listed cause's change is what it left over.
_LEFT_OVER = 0.25
# A smaller correction of the growth is not worth another search.
_STEADY = 0.01


class _Found(NamedTuple):
    """A cause, with its rarest value first, and the share of it that has each other value."""

    description: Description
    excess: float
    shares: dict[Value, float]

    def probe(self, value: Value) -> Term:
        """The term that best shows how much of the cause has the value."""
        return _probes(self.description, value)[0]


def explain(before: Recovered, change: Fields, limit: int | None) -> Explanation:
    """Up to `limit` causes of `change`, which is a later state less `before`."""
    limit = DEFAULT_LIMIT if limit is None else limit
    if type(limit) is not int or not 1 <= limit <= MAX_LIMIT:
        raise QueryError(f"limit is {limit!r:.40}; it must be a whole number, 1 to {MAX_LIMIT}.")
    sides, places = Comparison(before, change), change.settings.decimals
    totals = to_amount(sides.total_before, places), to_amount(sides.total_after, places)
    if not (sides.total_before and sides.total_after):
        return Explanation((), *totals, "empty", 1.0)
    # Causes come in order of surprise, so a few more are sought than the largest that are listed.
    found = _descriptions(sides, max(limit, DEFAULT_LIMIT))
    causes = sorted((_cause(sides, one) for one in found), key=lambda one: -abs(one.estimate))
    verdict: Verdict = "causes" if causes else "chance" if sides.growth == 1 else "alike"
    return Explanation(causes[:limit], *totals, verdict, round(sides.growth, 4), _warning(sides))


def _descriptions(sides: Comparison, limit: int) -> list[Description]:
    """Find the causes. The search starts again whenever a new one alters the rest's growth."""
    terms, found = sides.candidates(), list[Description]()
    sides.fetch(terms)
    search, deepest = _Search(sides, terms).causes(limit), 0
    while (description := next(search, None)) is not None:
        found.append(description)
        if len(found) > deepest:
            deepest = len(found)
            growth = sides.growth_outside([_rarest(sides, one) for one in found])
            is_altered = abs(growth / sides.growth - 1) > _STEADY
            if is_altered or growth == 1:
                sides.growth = growth
            if is_altered:
                search, found = _Search(sides, terms).causes(limit), []
    return found


class _Search:
    """One search for causes, which holds for as long as the comparison's `growth` is the same."""

    def __init__(self, sides: Comparison, terms: list[Term]) -> None:
        self._sides = sides
        self._found: list[_Found] = []
        self._terms = [one for one in terms if self._stands_out(one)]
        # A value may narrow a cause even if by itself it is too common to stand out.
        self._values = sorted({value for one in terms for value in one})

    def causes(self, limit: int) -> Iterator[Description]:
        listed: list[_Found] = []
        while self._terms and len(listed) < limit and len(self._found) < 2 * limit:
            best = max(self._terms, key=self._surprise)
            sign = copysign(1, self._unexplained(best).excess)
            description = self._refined(best, sign)
            excess = sign * self._excess(description, sign)
            cause = _Found(_rarest_first(self._sides, description), excess, {})
            if not any(_is_left_over(cause, other) for other in listed):
                listed.append(cause)
                yield description
            self._found.append(cause)
            self._fetch(self._terms)
            self._terms = [one for one in self._terms if one != best and self._stands_out(one)]

    def _refined(self, description: Description, sign: float) -> Description:
        """Turn a term into the description of its cause: steps 2 and 3 above."""
        description = self._narrowed(description, sign)
        while (part := self._concentrated_part(description, sign)) is not None:
            description = self._narrowed(part, sign)
        for value in description:
            if value.is_subnet:
                description = self._widened(description, value, sign)
        for value in sorted(description, key=lambda one: -self._sides.share((one,), sign)):
            if self._is_redundant(description, value, sign):
                description = _without(description, value)
        return description

    def _narrowed(self, description: Description, sign: float) -> Description:
        """Add every value that holds nearly all the excess, and make subnets as long as can be."""
        least = _NEARLY_ALL * self._excess(description, sign)
        values = [value for value in self._values if self._may_hold(value, least, sign)]
        while True:
            halves = [
                one.with_bits(one.text + bit)
                for one in description
                if one.is_subnet and one.is_wide
                for bit in "01"
            ]
            options = self._options(description, values + halves, sign)
            holding = [value for value, excess in options.items() if excess >= least]
            if not holding:
                return description
            values = [value for value in values if value in holding or value not in options]
            rarest = min(holding, key=lambda one: (self._background((one,)), -len(one.text)))
            description = _with(description, rarest)

    def _may_hold(self, value: Value, least: float, sign: float) -> bool:
        """Whether enough records had the value on the side that has more of the cause."""
        before, change = self._sides.before.total((value,)), self._sides.change.total((value,))
        most = abs(before.units + change.units if sign > 0 else self._sides.growth * before.units)
        return max(most, abs(change.units)) + before.error + change.error >= least

    def _concentrated_part(self, description: Description, sign: float) -> Description | None:
        """A narrower description of a good part of the excess, with far less of the background.

        Several causes that share a value would otherwise be listed as that value alone.
        """
        whole = self._excess(description, sign)

        def concentration(part: Description, excess: float) -> float:
            background = self._background(part) - excess * (sign < 0)
            return excess / (max(background, 0) + abs(excess) * _PURE + self._sides.dispersion)

        subnets = {value.field for value in description if value.is_subnet}
        values = {value for one in self._terms for value in one if value.field not in subnets}
        enough = _CONCENTRATED * concentration(description, whole)
        parts = {
            part: excess
            for value, excess in self._options(description, sorted(values), sign).items()
            if excess >= _PART * whole
            and concentration(part := _with(description, value), excess) >= enough
            and self._stands_out(_rarest(self._sides, part))
        }
        return max(parts, key=lambda part: concentration(part, parts[part]), default=None)

    def _widened(self, description: Description, subnet: Value, sign: float) -> Description:
        """Double the subnet for as long as its other half has moved about as much."""
        while subnet.is_wide and len(subnet.text) > 1:
            other = subnet.with_bits(subnet.text[:-1] + "10"[int(subnet.text[-1])])
            twin = _with(description, other)
            ours, theirs = self._excess(description, sign), self._excess(twin, sign)
            if not ours / 2 <= theirs <= 2 * ours:
                break
            subnet = subnet.with_bits(subnet.text[:-1])
            description = _with(description, subnet)
        return description

    def _is_redundant(self, description: Description, value: Value, sign: float) -> bool:
        """Whether the value is to be expected, and the others show the change without it."""
        sides, others = self._sides, _without(description, value)
        if not others:
            return False
        sides.fetch(terms := _terms(others))
        without = self._least_excess(map(sides.movement, terms), sign)
        if without < _NEARLY_ALL * self._excess(description, sign):
            return False

        def implies(other: Value) -> bool:
            alone = sides.without_cause((other,), sign)
            both = sides.without_cause(term(other, value), sign)
            is_known = abs(alone.units) > 3 * (alone.error + both.error) + 10 * sides.dispersion
            return is_known and (abs(both.units) + both.error) >= _IMPLIED * abs(alone.units)

        return sides.share((value,), sign) >= _COMMON or any(map(implies, others))

    def _options(
        self, description: Description, values: Iterable[Value], sign: float
    ) -> dict[Value, float]:
        """For each value that would narrow the description, the excess that would remain."""
        held = {value.field: value for value in description}
        probes = {
            value: _probes(description, value)
            for value in values
            if (old := held.get(value.field)) is None or (old != value and old.holds(value))
        }
        self._fetch([one for some in probes.values() for one in some])
        return {
            value: self._least_excess(map(self._unexplained, some), sign)
            for value, some in probes.items()
        }

    def _excess(self, description: Description, sign: float) -> float:
        self._fetch(terms := _terms(description))
        return self._least_excess(map(self._unexplained, terms), sign)

    def _least_excess(self, movements: Iterable[Movement], sign: float) -> float:
        """The excess of some records, from terms that each hold them all and perhaps more.

        The least is the nearest, unless it owes that to chance or to the sketch's error.
        """

        def upper_bound(moved: Movement) -> float:
            doubt = 3 * self._sides.chance(moved.expected, min(moved.excess, 0)) + moved.error
            return sign * moved.excess + doubt + _STEADY * moved.expected

        return sign * min(movements, key=upper_bound).excess

    def _background(self, description: Description) -> float:
        return self._sides.movement(_rarest(self._sides, description)).expected

    def _surprise(self, one: Term) -> float:
        moved = self._unexplained(one)
        return surprise(moved, self._sides.dispersion + abs(moved.excess) * _PURE)

    def _stands_out(self, one: Term) -> bool:
        """A term that stood still while all else grew is no cause, so it must have moved too."""
        moved, change = self._unexplained(one), self._sides.change.total(one).units
        if moved.excess * change <= 0 or abs(change) < self._sides.floor:
            return False
        return abs(moved.excess) > self._sides.threshold(moved)

    def _fetch(self, terms: Sequence[Term]) -> None:
        """Estimate at once all that `_unexplained` needs for these terms."""
        values = {value for one in terms for value in one}
        probes = (
            cause.probe(value) for cause in self._found for value in values - cause.shares.keys()
        )
        self._sides.fetch([*terms, *probes])

    def _unexplained(self, one: Term) -> Movement:
        """The term's movement, less as much as the causes found so far can account for.

        If shares `a` and `b` of a cause have two values, from `a + b − 1` to `min(a, b)` has both.
        """
        moved, low, high = self._sides.movement(one), 0.0, 0.0
        for cause in self._found:
            shares = [self._share(cause, value) for value in one]
            ends = max(sum(shares) - len(shares) + 1, 0) * cause.excess, min(shares) * cause.excess
            low, high = low + min(ends), high + max(ends)
        explained = min(max(moved.excess, low), high)
        # What was taken out was measured too, so it has left its own error behind.
        error = moved.error + _STEADY * abs(explained)
        return Movement(moved.expected, moved.excess - explained, error)

    def _share(self, cause: _Found, value: Value) -> float:
        """What share of a cause has the value."""
        if value not in cause.shares:
            same = [one for one in cause.description if one.field == value.field]
            if same and not same[0].holds(value):
                share = float(value.holds(same[0]))
            else:
                share = self._sides.movement(cause.probe(value)).excess / cause.excess
            cause.shares[value] = min(max(share, 0), 1)
        return cause.shares[value]


def _with(description: Description, value: Value) -> Description:
    return term(*_without(description, value), value)


def _without(description: Description, value: Value) -> Description:
    """The description, less whichever value it has in the field of this one."""
    return tuple(other for other in description if other.field != value.field)


def _terms(description: Description) -> list[Term]:
    return list(combinations(description, 2)) or [description]


def _probes(description: Description, value: Value) -> list[Term]:
    """The terms that show how much of a description has the value."""
    return [term(other, value) for other in _without(description, value)] or [(value,)]


def _is_left_over(cause: _Found, listed: _Found) -> bool:
    is_wider = all(any(map(value.holds, listed.description)) for value in cause.description)
    is_same = cause.description == listed.description
    return is_same or (is_wider and 0 < cause.excess / listed.excess < _LEFT_OVER)


def _rarest(sides: Comparison, description: Description) -> Term:
    """The pair, or the single value, that has the fewest records besides those described."""
    sides.fetch(terms := _terms(description))
    return min(terms, key=lambda one: _traffic(sides, one))


def _rarest_first(sides: Comparison, description: Description) -> Description:
    return tuple(sorted(description, key=lambda value: _traffic(sides, (value,))))


def _traffic(sides: Comparison, one: Term) -> int:
    """The magnitude of the term's total before, plus that of its total after."""
    return abs(sides.without_cause(one, 1).units) + abs(sides.without_cause(one, -1).units)


def _cause(sides: Comparison, description: Description) -> Cause:
    settings, rarest = sides.before.state.settings, _rarest(sides, description)
    earlier, (change, error) = sides.before.total(rarest), sides.change.total(rarest)
    # Noise must not put either side below zero.
    before = earlier.units
    if 0 < (deficit := -min(before, before + change)) <= earlier.error + error:
        before += deficit
    if len(description) > 2:  # The pair has other records too, and they moved by chance.
        error += 3 * sides.chance(min(abs(before), abs(before + change)), 0)
    amounts = before, before + change, change, change - ceil(error), change + ceil(error)
    first = _rarest_first(sides, description)[0]
    return Cause(
        {settings.fields[value.field]: str(value) for value in description},
        *(to_amount(amount, settings.decimals) for amount in amounts),
        where=f"{settings.fields[first.field]}={first}",  # type: ignore[misc]
    )


def _warning(sides: Comparison) -> str | None:
    """A warning if a cause of one hundredth of the traffic could be missing."""
    change, places = sides.change, sides.change.state.settings.decimals
    noise = max(change.values.noise, change.pairs.noise)
    if change.unknown >= max(sides.floor, 1):
        return (
            f"A value that moved by {to_amount(change.unknown, places)} is left out, because its "
            "name was not kept. Build the sketch with a larger name_memory."
        )
    if noise > max(abs(sides.total_before), abs(sides.total_after)) / 100:
        return (
            f"Causes within ±{to_amount(ceil(noise), places)} may be hidden by the sketch's noise. "
            "Build it with more memory, or with fewer fields."
        )
    return None
