"""The questions about one field, alone or within one value of another."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from heapq import merge
from itertools import islice
from math import ceil, hypot
from typing import Any, Literal, Self, TypeAlias

from sketch.cells.fields import subnets
from sketch.cells.fields.recovered import Recovered, RecoveredCell, Term, Total, term
from sketch.cells.fields.values import Value
from sketch.engine import no_groups
from sketch.errors import QueryError
from sketch.items import Item, Sign, Top
from sketch.recovery.listing import check_query
from sketch.settings import Settings
from sketch.updates.containers import quote
from sketch.updates.deltas import to_amount
from sketch.updates.records import texts_of

Where: TypeAlias = str | Mapping[str, Any]
Prefix: TypeAlias = Literal["any"]

# Subnets are chosen among at least this many of the heaviest counted ones.
_CANDIDATES = 1500


@dataclass(frozen=True)
class Scope:
    """The values of a field, or its subnets of any size, in the records that have `where`."""

    field: int
    where: Value | None = None
    any_prefix: bool = False

    @classmethod
    def of(
        cls,
        settings: Settings,
        group: str | None,
        field: str | None,
        where: Where | None,
        prefix: str | None = None,
    ) -> Self | None:
        """Check the arguments of a query. The result is None if the sketch has no fields."""
        fields = settings.fields
        if not fields:
            if (field, where, prefix) != (None, None, None):
                raise no_fields()
            return None
        if group is not None:
            raise no_groups()
        if field is None and len(fields) > 1:
            raise QueryError(f"the sketch has fields; set field to one of {', '.join(fields)}.")
        if prefix not in (None, "any"):
            raise QueryError(f'prefix is {quote(prefix)}; it must be "any", or be left out.')
        number = 0 if field is None else _number(fields, field)
        return cls(number, None if where is None else _condition(fields, where), prefix == "any")

    def term(self, value: Value) -> Term | None:
        """What counts the value's records in the scope, or None if there can be none."""
        if self.where is None or self.where.holds(value):
            return (value,)
        if self.where.field != self.field:
            return term(value, self.where)
        return (self.where,) if value.holds(self.where) else None


def no_fields() -> QueryError:
    return QueryError(
        "the sketch has no fields; count into one that is created with fields=[…] "
        "(--fields on the command line)."
    )


class View:
    """One field of a state, to be asked as a sketch of that field's values would be."""

    def __init__(self, recovered: Recovered, scope: Scope) -> None:
        self._recovered, self._scope = recovered, scope
        self._settings = recovered.state.settings
        self._is_paired = scope.where is not None and scope.where.field != scope.field

    def top(self, limit: int | None, refine: bool, sign: Sign) -> Top[Item]:
        return self.ranked(limit, refine, sign)[0]

    def ranked(self, limit: int | None, refine: bool, sign: Sign) -> tuple[Top[Item], list[Value]]:
        """The top, and its keys as values, which `totals_of_ranked` takes."""
        count, signum = check_query(self._settings, limit, refine, sign)
        if not refine:
            raise QueryError("a sketch with fields gives only refined answers; leave refine on.")
        if self._scope.any_prefix:
            found, has_more = self._subnets(count, signum), True
        else:
            found, has_more = self._values(count, signum)
        recovered, places = self._recovered, self._settings.decimals
        cells = self._cells_of([value for value, _ in found])
        noise = ceil(max(recovered.unknown, *(cell.noise for cell in cells)))
        wanted = min(count, self._settings.k)
        clear = sum(abs(total.units) > noise for _, total in found[:wanted])
        where = self._scope.where
        whole = recovered.state.total() if where is None else recovered.total((where,)).units
        warning = self._warning(clear, wanted, noise) if noise and clear < wanted else None
        if self._scope.any_prefix and not found and self._lists_no_address():
            warning = (
                f"No value of {quote(self._settings.fields[self._scope.field])} that stands out "
                "is an IP address; leave prefix out, or ask about a field of addresses."
            )
        top = Top(
            (self._item(value, total) for value, total in found),
            noise=to_amount(noise, places),
            warning=warning,
            total=to_amount(whole, places),
            omitted=None if noise or has_more else 0,
        )
        return top, [value for value, _ in found]

    def totals_of_ranked(self, values: Sequence[Value]) -> list[Item]:
        """This state's totals of the values that another has ranked, counted in the same way."""
        totals = self._exclusive_totals(values) if self._scope.any_prefix else self._totals(values)
        return list(map(self._item, values, totals))

    def estimate(self, keys: Sequence[str]) -> list[Item]:
        """The totals of values, folders or subnets."""
        values = [Value.parse(self._scope.field, key) for key in keys]
        return list(map(self._item, values, self._totals(values)))

    def _values(self, count: int, sign: int) -> tuple[list[tuple[Value, Total]], bool]:
        """The `count` heaviest values, and whether there are more."""
        listed = (
            value for value, units in self._listed() if not value.is_wide and units * sign >= 0
        )
        # A value comes once for each piece of `where`, and its rank is known only from their sum.
        pieces = len(self._scope.where.pieces()) if self._scope.where else 1
        candidates = list(islice(listed, most := pieces**2 * count + 64))
        values = list(dict.fromkeys(candidates))
        found = _ranked(values, self._totals(values), sign)
        return found[:count], len(found) > count or len(candidates) == most

    def _subnets(self, count: int, sign: int) -> list[tuple[Value, Total]]:
        heavy = (value for value, _ in self._listed() if value.is_subnet)
        chosen = subnets.choose(
            islice(heavy, _CANDIDATES + 32 * count),
            lambda values: [total.units for total in self._totals(values)],
            sign,
            count,
        )
        kept = [value for value, _ in _ranked(chosen, self._exclusive_totals(chosen), sign)[:count]]
        return _ranked(kept, self._exclusive_totals(kept), sign)

    def _listed(self) -> Iterator[tuple[Value, int]]:
        """The forms that recovery lists in the scope, heaviest first."""
        recovered, field, where = self._recovered, self._scope.field, self._scope.where
        if where is not None and self._is_paired:
            found = recovered.partners(where)
        else:
            kinds = recovered.named_values(), recovered.ipv4_values(field)
            found = merge(*kinds, key=lambda one: -abs(one[1]))
        for value, units in found:
            if value.field == field and (where is None or self._is_paired or where.holds(value)):
                yield value, units

    def _lists_no_address(self) -> bool:
        """Whether some values are listed, and none of them is an address."""
        return {value.is_subnet for value, _ in islice(self._listed(), _CANDIDATES)} == {False}

    def _totals(self, values: Sequence[Value]) -> list[Total]:
        terms = [self._scope.term(value) for value in values]
        totals = iter(self._recovered.totals([one for one in terms if one]))
        return [next(totals) if one else Total(0, 0) for one in terms]

    def _exclusive_totals(self, values: Sequence[Value]) -> list[Total]:
        """Each subnet's total, without those of the others that are inside it."""
        totals = dict(zip(values, self._totals(values), strict=True))
        inside = subnets.directly_inside(values)
        return [
            Total(
                totals[value].units - sum(totals[other].units for other in inside[value]),
                hypot(totals[value].error, *(totals[other].error for other in inside[value])),
            )
            for value in values
        ]

    def _cells_of(self, found: list[Value]) -> list[RecoveredCell]:
        """The cells whose noise may hide a value of this field, going by those that were found."""
        in_pairs = {self._is_paired or value.kind == "ipv4" for value in found} or {True}
        return [self._recovered.pairs if one else self._recovered.values for one in in_pairs]

    def _item(self, value: Value, total: Total) -> Item:
        key = value.cidr() if self._scope.any_prefix and value.is_subnet else str(value)
        units, error = total.units, int(total.error)
        amounts = units, units - error, units + error
        return Item(key, *(to_amount(amount, self._settings.decimals) for amount in amounts))

    def _warning(self, clear: int, wanted: int, noise: int) -> str:
        text = f"totals within ±{to_amount(noise, self._settings.decimals)} may be missing"
        if noise == self._recovered.unknown:
            return f"Values with {text}, because their names are not known."
        return (
            f"Only {clear} of the top {wanted} stand clear of the noise: values with {text} or out "
            "of order. If the field has more values than that, build the sketch with more memory."
        )


def _ranked(values: Sequence[Value], totals: list[Total], sign: int) -> list[tuple[Value, Total]]:
    found = zip(values, totals, strict=True)
    kept = [(value, total) for value, total in found if total.units and total.units * sign >= 0]
    return sorted(kept, key=lambda one: (-abs(one[1].units), one[0]))


def _number(fields: Sequence[str], field: object) -> int:
    if field not in fields:
        raise QueryError(f"the sketch has no field {quote(field)}; use one of {', '.join(fields)}.")
    return fields.index(field)


def _condition(fields: Sequence[str], where: Where) -> Value:
    if isinstance(where, str) and "=" in where:
        field, _, text = where.partition("=")
    elif isinstance(where, Mapping) and len(where) == 1:
        [(field, value)] = where.items()
        [text] = texts_of([value])
    else:
        raise QueryError(
            f"where is {quote(where)}, but the sketch counts only pairs of values; give one field "
            f"and one value, as in {fields[-1]}=VALUE."
        )
    return Value.parse(_number(fields, field), text)
