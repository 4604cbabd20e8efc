"""Picks the cells for each role out of records, and tests the conditions on them."""

from collections.abc import Callable, Iterable, Iterator, Mapping

import pyarrow as pa
import pyarrow.compute as pc

from app.readers.arrays import TEXT, is_text, sizes
from app.readers.errors import ReadError, quote
from app.readers.records import Kind, Records
from app.readers.selection.cells import Cells, joined
from app.readers.selection.conventions import Convention, Selected, settled
from app.readers.selection.currencies import take_off_currencies
from app.readers.selection.dates import Dates, refuse_serial
from app.readers.selection.filters import Warnings, meeting
from app.readers.selection.keys import prepare_part
from app.readers.selection.lists import by_element
from app.readers.selection.missed_deltas import MissedDeltas, having
from app.readers.selection.numbers import Numbers
from app.readers.selection.question import Plan, Question
from app.readers.transport.stream import Allowance
from app.readers.wanted import Request
from sketch.arrays import Mask
from sketch.settings import Settings

#: Columns that the formats do not give: for each name, what makes it for some records.
Extras = Mapping[str, Callable[[Records], pa.Array]]


class Picker:
    """Follows the records of one input, and remembers what the earlier ones settled."""

    def __init__(
        self, question: Question, request: Request, settings: Settings, extras: Extras
    ) -> None:
        self._question, self._request, self._options = question, request, request.options
        self._settings, self._extras = settings, extras
        self._missed_deltas = MissedDeltas(request.options, question.asked)
        self._conventions: dict[tuple[str, str], Convention] = {}
        self._repeated = Allowance(request.limits.decompressed_bytes)
        self._opened = False
        self.warnings = Warnings()

    def pick(self, source: Iterable[Records]) -> Iterator[Selected]:
        """The cells of `source`, with numbers and dates written as the library reads them."""
        return settled(self._selected(source))

    def counted(self, rows: Selected) -> Mask | None:
        """The rows that meet all the conditions, or `None` if there is no condition."""
        counted = None
        for (_, condition), cells in zip(rows.plan.conditions, rows.cells["where"], strict=True):
            self._request.check()
            passing = meeting(condition, cells, rows.records, self._options.zone, self.warnings)
            counted = passing if counted is None else counted & passing
        return counted

    def _selected(self, source: Iterable[Records]) -> Iterator[Selected]:
        for block in source:
            for records, plan in self._planned(block):
                self._request.check()
                rows = Selected(records, plan, {}, [])
                if records.count:
                    if plan.columns:
                        self._missed_deltas.flag(records)
                    self._take_keys(rows)
                    self._take_groups(rows)
                    self._take_deltas(rows)
                    self._take_tested(rows)
                    self._take_times(rows)
                    self._opened = True
                self.warnings.update((warning, warning) for warning in records.warnings)
                if records.count or records.unmatched or records.warnings:
                    yield rows

    def _planned(self, block: Records) -> Iterator[tuple[Records, Plan]]:
        """A list is taken apart only if its column was named: in an update it is a mistake."""
        named = [role for role in ("key", "by") if getattr(self._options, role) is not None]
        for records, plan in self._question.planned(block):
            keys = [index for role in named for index in plan.columns.get(role, ())]
            yield from ((part, plan) for part in by_element(records, keys, self._repeated))

    def _cells(self, records: Records, index: int, role: str, *, elements: bool = False) -> Cells:
        name = (*records.heading.names, *self._extras)[index]
        if index >= len(records.heading.names):
            return Cells(role, name, self._extras[name](records))
        cells = Cells.of(records, index, role, elements=elements)
        if name in self._extras and cells.kinds is not None and not cells.lists:
            cells.fill_from(Cells(role, name, self._extras[name](records)))
        return cells

    def _take(self, rows: Selected, role: str) -> list[Cells]:
        indices = rows.plan.columns.get(role, ())
        taken = rows.cells[role] = [self._cells(rows.records, index, role) for index in indices]
        for index in rows.plan.fallbacks.get(role, ()):
            taken[0].fill_from(self._cells(rows.records, index, role))
        return taken

    def _take_keys(self, rows: Selected) -> None:
        records, options, key_type = rows.records, self._options, self._settings.key_type
        for part in self._take(rows, "key"):
            if options.key is None:
                part.name = "key"
            if records.heading.closed and rows.plan.fallbacks.get("key"):
                both = having(records, {"key"}) & having(records, {"index"})
                part.flaws.flag(
                    both, ReadError('the update has both "key" and "index"', "keep one")
                )
            if options.keep_empty and records.heading.schemaless:
                self.warnings.check_presence(part, records, "key")
            prepare_part(part, records, options, key_type)
            if self._settings.fields and options.prefix is None and not self._opened:
                self.warnings.check_ports(part)
            if key_type == "integer" and records.heading.separator:
                self._as_numbers(rows, part, whole=True)

    def _take_groups(self, rows: Selected) -> None:
        for part in self._take(rows, "by"):
            if self._options.keep_empty and rows.records.heading.schemaless:
                self.warnings.check_presence(part, rows.records, "by")
            prepare_part(part, rows.records, self._options, "text")

    def _take_deltas(self, rows: Selected) -> None:
        records, operands = rows.records, self._take(rows, "delta")
        if is_difference := rows.plan.delta.subtracted:
            self._fill_empty_sides(operands, records)
        for cells in operands:
            if cells.kinds is not None:
                cells.fill(cells.are(Kind.UNSET), "0")
                if self._options.delta is None:
                    cells.fill(cells.are(Kind.ABSENT), "1")
            cells.require_values(records)
            if records.heading.separator:
                take_off_currencies(cells)
                is_product = len(operands) > 1 and not is_difference
                self._as_numbers(rows, cells, whole=not (self._settings.decimals or is_product))

    def _fill_empty_sides(self, sides: list[Cells], records: Records) -> None:
        """An empty side of a difference is 0, but a record needs the field of one at least."""
        lacks_both = sides[0].are(Kind.ABSENT) & sides[1].are(Kind.ABSENT)
        for side in sides:
            side.to_text()
            is_bad = lacks_both | side.are(
                Kind.LIST, Kind.OBJECT, Kind.NOT_FINITE, Kind.HALF_A_PAIR
            )
            side.fill((sizes(side.values.fill_null("")) == 0) & ~is_bad, "0")
            if records.heading.schemaless:
                self.warnings.check_presence(side, records, "delta")

    def _take_tested(self, rows: Selected) -> None:
        records, heading = rows.records, rows.records.heading
        rows.cells["where"] = []
        for index, condition in rows.plan.conditions:
            tested = self._cells(records, index, "where", elements=not condition.asks_for_missing)
            rows.cells["where"].append(tested)
            is_numbered = heading.unnamed and index < len(heading.names)
            tested.role = f"column {quote(str(index + 1) if is_numbered else tested.name)}"
            if heading.separator and condition.is_numeric:
                take_off_currencies(tested)
                self._as_numbers(rows, tested, whole=not self._settings.decimals)
            elif condition.is_time:
                self._as_times(rows, tested, use=str(len(rows.cells["where"])))

    def _take_times(self, rows: Selected) -> None:
        if not (parts := self._take(rows, "time")):
            return
        for part in parts:
            part.require_values(rows.records)
        time, *clocks = parts
        for clock in clocks:
            time.to_text()
            clock.to_text()
            time.values = joined([time.values, clock.values], " ")
        # An integer is Unix time. As text, 20240517 could be a date, but 20240517.0 cannot.
        if (integers := time.are(Kind.INTEGER)).any():
            decimals = joined([time.values, pa.scalar("0", TEXT)], ".")
            time.values = pc.if_else(integers, decimals, time.values)
        self._as_times(rows, time, use="clock")

    def _as_times(self, rows: Selected, cells: Cells, *, use: str) -> None:
        if not is_text(cells.values):
            return
        if rows.records.heading.separator and not self._opened:
            refuse_serial(cells)
        dates = self._conventions.setdefault(("time", use), Dates(self._options.date_order))
        rows.regional.append((dates, cells))

    def _as_numbers(self, rows: Selected, cells: Cells, *, whole: bool) -> None:
        separator = rows.records.heading.separator or ""
        numbers = Numbers(cells.role, self._options.decimal, separator, whole=whole)
        slot = cells.role, str(len(rows.regional))
        rows.regional.append((self._conventions.setdefault(slot, numbers), cells))
