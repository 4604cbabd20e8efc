"""How a table is laid out, judged from as few of its first lines as settle the matter."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from app.readers.errors import ReadError, listing, quote
from app.readers.options import ReadOptions
from app.readers.selection import columns
from app.readers.transport.text import Head

_DELIMITERS = "\t;,|"  # Of those in one line, the rarer in ordinary text is taken to separate.
EXCEL_DELIMITER = re.compile(r'"?sep=([\t -!#-~])"?[\s,;]*', re.IGNORECASE)
VALUE = re.compile(r"[-+−(]?[.,]?\d[\d\s.,:/'’TZeE+-]*\)?")
_NAME = re.compile(r"(?:# ?)?[^\W\d][\w .,()\[\]%#/€$£°'’&?-]*")
_NO_VALUE = {"na", "n/a", "nan", "null", "none", "nil", "inf", "true", "false"}


@dataclass(frozen=True)
class Record:
    """A row near the top of the text, from line index `start` up to `end`."""

    text: str
    cells: list[str]
    delimiter: str
    start: int
    end: int

    @cached_property
    def names(self) -> list[str]:
        return [cell.strip() for cell in self.cells]

    @cached_property
    def filled(self) -> list[str]:
        return [name for name in self.names if name]

    @property
    def has_values(self) -> bool:
        """Whether a cell is a number, a date or the like, as no column name is."""
        return any(map(VALUE.fullmatch, self.filled))

    @property
    def could_be_header(self) -> bool:
        names = [columns.fold(name) for name in self.filled]
        return all(_NAME.fullmatch(name) and name not in _NO_VALUE for name in names)

    @property
    def is_padded(self) -> bool:
        """Whether every delimiter has a space beside it, as in `key, delta`."""
        cells = self.text.split(self.delimiter)
        pairs = list(pairwise(cells))
        return bool(pairs) and all(a.endswith(" ") or b.startswith(" ") for a, b in pairs)

    def has(self, *names: str) -> bool:
        return not {*map(columns.fold, names)}.isdisjoint(map(columns.fold, self.filled))

    def is_title_above(self, header: "Record") -> bool:
        """Whether this has the wrong shape for a row under `header`, or is a comment or prose."""
        if self.text.startswith("#") or self.filled[0].endswith(":"):
            return True
        if len(header.filled) == 1:
            return " " in self.text.strip()
        if self.delimiter != header.delimiter or len(self.cells) != len(header.cells):
            return True
        if self.is_padded and not header.is_padded:
            return True
        return not self.names[-1] and len(self.filled) < len(header.filled)


@dataclass(frozen=True)
class Layout:
    """`model` is the header or, with none, the first full row. Rows begin at line index `start`."""

    model: Record
    has_header: bool
    start: int
    chosen: dict[str, int]


def records(head: Head, delimiter: str | None, usual: str = ",") -> Iterator[list[Record]]:
    """Each row of `head` that is not blank, read with every delimiter that it might have."""
    start = 0
    while (text := next(head.lines(start), None)) is not None:
        if start == 0 and (declared := EXCEL_DELIMITER.fullmatch(text)):
            start, delimiter = 1, delimiter or declared[1]
            continue
        readings = [
            _record(head, start, text, one) for one in delimiter or _DELIMITERS if one in text
        ]
        readings = [one for one in readings if len(one.cells) > 1] or [
            _record(head, start, text, delimiter or usual)
        ]
        if readings[0].filled or text.strip() == '""':
            yield readings
        start = readings[0].end


def _record(head: Head, start: int, text: str, delimiter: str) -> Record:
    # A quote that opens no cell under this delimiter must not make the reader wait for more lines.
    lines = head.lines(start) if text.count('"') % 2 else [text]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ", strict=True)
    try:
        return Record(text, next(reader), delimiter, start, start + reader.line_num)
    except csv.Error:
        cells = [cell.strip().strip('"') for cell in text.split(delimiter)]
        if len(cells) > 1 and re.match(rf'"[^"]*{re.escape(delimiter)}', text):
            cells = [text]
        return Record(text, cells, delimiter, start, start + 1)


def find_layout(
    head: Head, options: ReadOptions, delimiter: str | None, usual: str, *, text_keys: bool
) -> Layout | None:
    """The layout of a table, or `None` if it has no rows. One column has the `usual` delimiter."""
    wanted = columns.wanted(options).values()
    named = [name for name in wanted if name is not None and columns.number(name) is None]
    above: list[Record] = []
    for readings in records(head, delimiter, usual):
        for record in readings if options.header is not False else ():
            if is_header(record, above, named, options):
                return _under_header(head, record, options)
        above.append(readings[0])
        if _seen_enough(above, named, options):
            break
    if not above and next(head.lines(Head.LINES - 1), None) is not None:
        raise ReadError(f"the table's first {Head.LINES} lines are blank", "remove them")
    if not above:
        return None
    model = likeliest_header(above)
    if named and options.header is False:
        raise ReadError(
            f"a table with no header has no column {quote(named[0])}",
            "choose columns by their numbers, from 1",
        )
    if named or _decide_header(model, options, text_keys):
        _require_titles(above[: above.index(model)], model)
        return _under_header(head, model, options)
    return Layout(model, False, above[0].start, _by_number(model, options))


def likeliest_header(top: list[Record]) -> Record:
    """The first of the `top` rows to be as wide as the rest."""
    last = top[-1]
    wide = (one for one in top if len(one.filled) > 1 and not one.is_title_above(last))
    return next(wide, top[0])


def is_header(record: Record, above: list[Record], named: list[str], options: ReadOptions) -> bool:
    """Whether `record` names the columns wanted, with nothing above it that could be data."""
    if not all(map(record.has, named)):
        return False
    if not named and (not record.has(*columns.KEY_NAMES) or record.has_values):
        return False
    if options.key is None and not record.has(*columns.KEY_NAMES):
        return False
    # A row with no number in it cannot be data where there is a delta: it names groups of columns.
    has_delta = options.delta is not None or record.has("delta")
    return all(one.is_title_above(record) or (has_delta and not one.has_values) for one in above)


def _seen_enough(top: list[Record], named: list[str], options: ReadOptions) -> bool:
    """Whether the last of the `top` rows is data, so that no header can follow."""
    last = top[-1]
    if last.text.startswith("#") or "".join(last.filled[:1]).endswith(":"):
        return False
    alike = [one for one in top if len(one.cells) == len(last.cells)]
    if len(last.filled) > 1:
        if options.header is False or (options.header and not named and len(alike) > 1):
            return True
        could_be_prose = last.is_padded and last.delimiter == ","
        return sum(one.has_values for one in alike) >= (3 if named else 1 + could_be_prose)
    if named or len(last.cells) > 1:
        return False
    if len(top) == 1:
        return _is_lone_key(last, options)
    return len(alike) == len(top) and not any(" " in one.text.strip() for one in top)


def _is_lone_key(record: Record, options: ReadOptions) -> bool:
    """Whether a first row of one cell is a key, rather than a title or a column's name."""
    if options.delta is not None or options.key not in (None, 1, "1"):
        return False
    if options.header is False:
        return True
    return " " not in record.text.strip() and not record.could_be_header


def _decide_header(model: Record, options: ReadOptions, text_keys: bool) -> bool:
    """Whether `model`, which has none of the names looked for, is a header all the same."""
    if options.header is not None:
        return options.header
    if model.has_values or not model.filled:
        return False
    if options.key is None and len(model.filled) > 1:
        return True  # Either way the user has to choose a column.
    if not model.could_be_header:
        return False
    delta = columns.number(None if options.delta is None else str(options.delta))
    if delta is not None:
        return bool("".join(model.names[delta : delta + 1]))
    if not text_keys:
        return not re.search(r"\d", model.text)
    raise ReadError(
        f"the first row, {listing(model.names)}, could be a header or data",
        "name the key's column with {key}, or say whether there is a header with {header}",
        line=model.start + 1,
    )


def _require_titles(above: list[Record], header: Record) -> None:
    for record in above:
        if not record.is_title_above(header):
            raise ReadError(
                f"this row comes before the header in line {header.start + 1}",
                "remove it, or move it below",
                line=record.start + 1,
            )


def _under_header(head: Head, header: Record, options: ReadOptions) -> Layout:
    names = header.names
    while len(names) > 1 and not names[-1]:
        names = names[:-1]
    try:
        chosen = columns.choose(names, options)
        if columns.leaves_delta_open(names, options):
            below = (one for one, *_ in records(head, header.delimiter) if one.start >= header.end)
            row = dict(zip(names, next(below, header).names, strict=False))
            for name in columns.unread_amounts(row, options):
                raise columns.unnamed_delta(name, "column")
    except ReadError as error:
        error.line = error.line or header.start + 1
        raise
    return Layout(header, True, header.end, chosen)


def _by_number(model: Record, options: ReadOptions) -> dict[str, int]:
    """Columns without names. Left to itself a table is key, delta and time, if that fits."""
    wanted = columns.wanted(options)
    width = max((i + 1 for i, name in enumerate(model.names) if name), default=1)
    if not any(wanted.values()) and width == len(wanted):
        return {role: index for index, role in enumerate(wanted)}
    chosen = {}
    for role, column in wanted.items():
        index = 0 if role == "key" and column is None and width == 1 else columns.number(column)
        if index is not None and 0 <= index < len(model.cells):
            chosen[role] = index
        elif column is not None or role != "delta":
            raise ReadError(
                f"the table has no header, and its first row is {listing(model.names)}",
                f"give the number of the {role}'s column, 1 to {len(model.cells)}, with {{{role}}}",
                line=model.start + 1,
            )
    return chosen
