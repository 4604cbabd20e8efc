"""Questions about a page of groups at once. All the small ones are answered in one pass."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sketch.arrays import INT64_MAX, Ints
from sketch.cells import exact
from sketch.cells.cell import Cell
from sketch.cells.groups import Groups
from sketch.errors import QueryError, UpdateError
from sketch.items import GroupTops, Item, Sign, Top
from sketch.recovery.listing import check_query
from sketch.settings import Settings
from sketch.updates import containers
from sketch.updates import groups as grouping
from sketch.updates.batch import Batch
from sketch.updates.deltas import to_amount


@dataclass(frozen=True)
class Page:
    """Which groups to list: `count` of them, after skipping the `offset` largest.

    With `search`, only the groups whose names contain that text are considered.
    """

    count: int | None = None
    offset: int = 0
    search: str | None = None

    def __post_init__(self) -> None:
        _require_whole("count", 1 if self.count is None else self.count, 1)
        _require_whole("offset", self.offset, 0)
        object.__setattr__(self, "search", check_group(self.search, "search"))


def check_group(group: object, what: str = "group") -> str | None:
    """The argument of a query as the name of a group. An integer stands for its digits."""
    if group is None:
        return None
    if not containers.is_single(group):
        raise QueryError(f"{what} is {containers.quote(group)}; it must be a single text.")
    try:
        return str(grouping.encode(group, 1)[0].as_py())
    except UpdateError as error:
        raise QueryError(error.reason) from None


class Tabulated(GroupTops[Item]):
    """A page of groups in which the small ones are columns, and not Python objects.

    The mapping holds only the large groups, and `places` are their positions on the page. The items
    of the small groups are the rows of `small`, in order. The code of a row's group is that group's
    position on the page.
    """

    settings: Settings
    places: list[int]
    small: Batch


def tops(
    groups: Groups, limit: int | None, refine: bool, sign: Sign, page: Page
) -> GroupTops[Item]:
    """The top of each group on the page, by the falling magnitude of their totals, then by name."""
    query, totals = _query(groups, limit, refine, sign), _totals(groups)
    chosen, paging = _choose(groups, totals, page)
    small, lists = _small_groups(groups, chosen)
    of_small = iter(exact.tops(groups.settings, groups.small, lists, totals[small].tolist(), query))
    found = [
        _top(groups.large[number], query, sign) if number in groups.large else next(of_small)
        for number in chosen.tolist()
    ]
    return GroupTops(zip(groups.names.take(chosen).to_pylist(), found, strict=True), **paging)


def tabulated(groups: Groups, limit: int | None, refine: bool, sign: Sign, page: Page) -> Tabulated:
    """The same page as `tops` gives, with no Python object for a small group or its keys."""
    query = _query(groups, limit, refine, sign)
    chosen, paging = _choose(groups, _totals(groups), page)
    small, lists = _small_groups(groups, chosen)
    rows, matching = groups.small.heaviest(lists, len(small), query.limit, query.sign)
    names, is_small = groups.names.take(chosen), lists[chosen] >= 0
    found = Tabulated(**paging)
    found.settings, found.places = groups.settings, np.flatnonzero(~is_small).tolist()
    for place in found.places:
        found[names[place].as_py()] = _top(groups.large[int(chosen[place])], query, sign)
    places = np.flatnonzero(is_small).repeat(matching.clip(max=min(query.limit, len(rows))))
    found.small = replace(groups.small.take(rows), groups=grouping.coded(places, names))
    return found


def estimates(groups: Groups, keys: Batch) -> list[Item]:
    """The total of each key in its own group."""
    if not len(keys):
        return []
    assert keys.groups is not None
    numbers = groups.numbers(keys.groups.dictionary)[grouping.codes(keys.groups)]
    totals = groups.small.totals_of(keys.keys, numbers.astype(np.uint32))  # No group is 2^32 − 1.
    items = exact.items(groups.settings, replace(keys, deltas=totals))
    for number, cell in groups.large.items():
        if len(at := np.flatnonzero(numbers == number)):
            for place, item in zip(at.tolist(), cell.estimate(keys.take(at)), strict=True):
                items[place] = item
    return items


def _query(groups: Groups, limit: int | None, refine: bool, sign: Sign) -> exact.Query:
    totals_alone = type(limit) is int and limit == 0
    count, signum = check_query(groups.settings, None if totals_alone else limit, refine, sign)
    return exact.Query(0 if totals_alone else count, signum, bool(refine))


def _small_groups(groups: Groups, chosen: Ints) -> tuple[Ints, Ints]:
    """Those of the chosen groups that are small, and each group's place among those, or −1."""
    small = chosen[~np.isin(chosen, list(groups.large))]
    places = np.full(groups.directory.count, -1)
    places[small] = np.arange(len(small))
    return small, places


def _top(large: Cell, query: exact.Query, sign: Sign) -> Top[Item]:
    """The top of a large group. A limit of 0 asks for its total alone, which needs no recovery."""
    if query.limit:
        return large.top(query.limit, query.refine, sign)
    total = large.counters().total()
    amount = None if total is None else to_amount(total, large.settings.decimals)
    return Top(refined=query.refine, total=amount)


def _totals(groups: Groups) -> NDArray[Any]:
    """The sum of each group's deltas, by its number: as Python's integers if 64 bits may not do."""
    large = {number: cell.counters().rough_total() for number, cell in groups.large.items()}
    fits = max([groups.bound, *map(abs, large.values())]) <= INT64_MAX
    totals: NDArray[Any] = np.zeros(groups.directory.count, np.int64 if fits else object)
    np.add.at(totals, groups.small.groups, groups.small.totals.astype(totals.dtype, copy=False))
    for number, total in large.items():
        totals[number] = total
    return totals


def _choose(groups: Groups, totals: NDArray[Any], page: Page) -> tuple[Ints, dict[str, Any]]:
    """The numbers of the page's groups, in order, and the page's `count` and `next_offset`."""
    names, wanted = groups.names, groups.directory.totals != 0
    if page.search:
        matches = pc.match_substring(names, page.search, ignore_case=True)
        wanted &= matches.to_numpy(zero_copy_only=False)
    numbers = np.flatnonzero(wanted)
    end = len(numbers) if page.count is None else min(page.offset + page.count, len(numbers))
    paging = {"count": len(numbers), "next_offset": end if end < len(numbers) else None}
    if page.offset >= end:
        return numbers[:0], paging
    sizes = np.abs(totals[numbers])
    if sizes.dtype == object:
        sizes = np.unique(sizes, return_inverse=True)[1]  # Their ranks sort alike.
    table = pa.table({"size": sizes, "name": names.take(numbers)})
    by = [("size", "descending"), ("name", "ascending")]
    # Selecting keeps a heap, which is quicker than sorting only for a small part.
    is_part = end < len(numbers) // 4
    order = pc.select_k_unstable(table, end, by) if is_part else pc.sort_indices(table, by)
    return numbers[order.to_numpy()[page.offset : end]], paging


def _require_whole(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise QueryError(f"{name} is {value!r:.40}; it must be a whole number, at least {least}.")
