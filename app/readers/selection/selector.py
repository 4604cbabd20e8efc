"""Makes chunks of updates out of records. Every format's records come through here."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from app.readers.errors import NeverEqual, ReadError, ReadWarning, TooLargeError
from app.readers.history import History
from app.readers.options import ReadLimits, ReadOptions
from app.readers.records import Flaws, Records
from app.readers.selection.amounts import Rounding, combined, units_of
from app.readers.selection.chunks import Chunk, Updates, earliest
from app.readers.selection.conventions import Selected
from app.readers.selection.currencies import OneCurrency
from app.readers.selection.dates import utc_offset
from app.readers.selection.keys import groups_of, keys_of
from app.readers.selection.picker import Extras, Picker
from app.readers.selection.question import question_of
from app.readers.selection.totals import TOTAL_ROW, TotalRows
from app.readers.wanted import Request
from sketch.arrays import Ints
from sketch.settings import Settings
from sketch.updates.batch import Batch

# Of several flaws in one row, that of the earliest role is reported.
_ROLES = "where", "key", "by", "delta", "time"


def never_stop() -> None:
    """The `check` of a reading that nobody stops."""


class Selector:
    """Makes updates of the records of one input, and remembers what the earlier ones settled."""

    def __init__(
        self,
        settings: Settings,
        options: ReadOptions,
        limits: ReadLimits,
        check: Callable[[], None] = never_stop,
        extras: Extras | None = None,
    ) -> None:
        if settings.grouped and options.by is None:
            options = replace(options, by="group")
        if options.by is not None and not settings.grouped:
            raise ReadError("the sketch has no groups", "drop {by}, or count into one that has")
        if settings.fields:
            options = _for_fields(options, settings.fields)
        self._settings, self._options = settings, options
        question = question_of(options, settings.key_type, tuple(extras or ()))
        self.request = Request(question, options, limits, check, History())
        self._picker = Picker(question, self.request, settings, extras or {})
        self._warnings = self._picker.warnings
        self._currency = OneCurrency()
        self._rounding = Rounding(settings.decimals)
        self._total_rows = TotalRows(
            rounded=settings.decimals > 0, skipped=options.totals == "skip"
        )
        self._utc_offset: str | None = None

    def warn(self, warnings: Iterable[ReadWarning]) -> None:
        """Add to the warnings that every chunk carries."""
        self._warnings.update((warning.cause, warning) for warning in warnings)

    def chunks(self, source: Iterable[Records]) -> Iterator[Chunk]:
        """All the rows before one that stops the reading are given first."""
        for rows in self._picker.pick(source):
            if rows.records.count:
                yield from self._chunks(rows)
            else:
                yield self._no_updates(rows.records.unmatched)

    def whole(self, source: Iterable[Records]) -> Chunk:
        """All the updates of `source`, or none. It is taken for one part of a longer stream."""
        chunks, count, limit = [], 0, self.request.limits.updates
        for chunk in self.chunks(source):
            chunks.append(chunk)
            count += len(chunk.batch)
            if limit is not None and count > limit:
                raise TooLargeError(
                    f"the body holds more updates than the limit of {limit}",
                    "send it in smaller parts",
                )
        chunk = Chunk.concat(chunks or [self._no_updates(0)])
        warnings = tuple(one for one in chunk.warnings if not isinstance(one, NeverEqual))
        return replace(chunk, warnings=warnings) if chunk.warnings else chunk

    def _no_updates(self, unmatched: int) -> Chunk:
        batch = Batch.encode(self._settings, [], [], [] if self._options.needs_time else None)
        return replace(self._chunk(batch), unmatched=unmatched)

    def _chunk(self, batch: Batch) -> Chunk:
        warnings = self._warnings.standing()
        return Chunk(self._settings, batch, warnings=warnings, utc_offset=self._utc_offset)

    def _chunks(self, rows: Selected) -> Iterator[Chunk]:
        settings, skip_bad, records = self._settings, self._options.skip_bad, rows.records
        updates = self._updates(rows)
        batch, kept = updates.encode(settings, skip_bad)
        if self._handle_totals(rows, updates, batch if kept is None else None):
            batch, kept = updates.encode(settings, skip_bad)
        if settings.decimals and updates.deltas is not None:
            self._note_rounding(updates.deltas, batch.deltas, kept)
        if records.signs is not None:
            signs = records.signs if kept is None else records.signs[kept]
            batch = replace(batch, deltas=batch.deltas * signs)
        chunk = self._chunk(batch.scaled(-1) if rows.plan.delta.negated else batch)
        chunk = replace(chunk, unmatched=records.unmatched) if records.unmatched else chunk
        if kept is None:
            yield chunk
            return
        stop, fatal = updates.ending(skip_bad)
        skipped, flaw = int(updates.flaws.rows(records.count)[:stop].sum()), earliest(updates.flaws)
        error = updates.explain(flaw) if skipped and flaw else None
        if stop or records.unmatched:
            left_out = stop - skipped - len(kept)
            yield replace(chunk, skipped=skipped, first_error=error, left_out=left_out)
        if fatal is not None:
            raise updates.explain(fatal)

    def _updates(self, rows: Selected) -> Updates:
        counted, operands, records = self._picker.counted(rows), rows.cells["delta"], rows.records
        limit = self.request.limits.key_bytes
        keys = keys_of(rows.cells["key"], self._options, self._settings, limit)
        groups = groups_of(rows.cells["by"], limit) if rows.cells["by"] else None
        for cells in operands:
            self._currency.flag_others(cells, counted, rows.cells["key"][0].flaws)
        deltas = operands[0].values if operands else None
        if len(operands) == 2:
            deltas = combined(*operands, subtracted=rows.plan.delta.subtracted)
        times = rows.cells["time"][0].values if rows.cells["time"] else None
        if times is not None:
            self._utc_offset = self._utc_offset or utc_offset(times)
        flaws = Flaws(records.flaws)
        # A row that is left out has no flaws, and one that is already bad stops nothing.
        for cells in (one for role in _ROLES for one in rows.cells[role]):
            # The flaws refer to their cells, a cycle that would keep the whole block in memory.
            own, cells.flaws = cells.flaws, Flaws()
            for bad, explain, fatal in own:
                found = bad if counted is None else bad & counted
                flaws.flag(found & ~flaws.rows(len(bad)) if fatal else found, explain, fatal)
        return Updates(records, keys, deltas, times, groups, counted, flaws, self._options.zone)

    def _handle_totals(self, rows: Selected, updates: Updates, of_all: Batch | None) -> bool:
        """Flag the total rows, or leave them out, and say whether there were any.

        `of_all` is the batch, if it has every row. That spares parsing the deltas again.
        """
        choice, operands, records = self._options.totals, rows.cells["delta"], rows.records
        is_table = records.heading.separator and self._settings.key_type == "text"
        if choice == "keep" or not (choice or is_table) or records.signs is not None:
            return False
        units = None
        if len(operands) == 1 and of_all is not None:
            units = of_all.deltas
        elif updates.deltas is not None:  # A total row's product is not the sum of the products.
            summed = updates.deltas if rows.plan.delta.subtracted else operands[0].values
            units = units_of(summed, self._settings.decimals)
        found = self._total_rows.find([part.values for part in rows.cells["key"]], units, records)
        self._warnings[TotalRows] = self._total_rows.warning
        if not (found := found if updates.counted is None else found & updates.counted).any():
            return False
        if choice == "skip":
            updates.leave_out(found)
        else:
            updates.flaws.flag(found, TOTAL_ROW)
        return True

    def _note_rounding(self, deltas: pa.Array, units: Ints, kept: Ints | None) -> None:
        if not pa.types.is_integer(deltas.type) and len(zeros := np.flatnonzero(units == 0)):
            warning = self._rounding.warning(deltas.take(zeros if kept is None else kept[zeros]))
            if warning is not None:
                self._warnings[Rounding] = warning


def _for_fields(options: ReadOptions, fields: tuple[str, ...]) -> ReadOptions:
    """A record is a key of several columns, and still counts if some of them are empty."""
    if options.prefix not in (None, 32) or options.prefix6 != (options.prefix and 128):
        raise ReadError("a sketch with fields counts subnets of every size", "drop {prefix}")
    if options.key is None and fields != ("key",):
        options = replace(options, key=",".join(fields))
    return replace(options, keep_empty=options.keep_empty or options.prefix is None)
