"""Telling plain lines from a table or JSON, where nothing says which the text is."""

import re
from itertools import islice

from app.readers.errors import ReadError, listing
from app.readers.formats.tables.layout import (
    EXCEL_DELIMITER,
    VALUE,
    Dialect,
    Row,
    is_header,
    likeliest_header,
    top_rows,
)
from app.readers.transport.text import Head
from app.readers.wanted import Clues

_TITLE_ROWS = 12
_STRAY_JSON = re.compile(r"""```|'[{\[]|\s*\[?\s*\{\s*(?:"|$)""")


def is_table(head: Head, dialect: Dialect, clues: Clues, *, wary: bool, patient: bool) -> bool:
    """Whether text that came with no options and no hint is a table rather than plain lines.

    It is if a header names its key column. Below a title it must name the delta as well, and
    only a `patient` caller looks there. A lone "key" is a key where it can be, unless `wary`;
    a lone "index", the name of many a page, is one even then.
    """
    above: list[Row] = []
    for readings in islice(top_rows(head, dialect), _TITLE_ROWS if patient else 1):
        row = readings[0]
        if row.start and EXCEL_DELIMITER.fullmatch(next(head.lines())):
            return True
        lenient = not clues.words or (wary and row.filled != ["index"])
        if lenient and not above and is_header(row, [], clues):
            return True
        wide = [one for one in readings if len(one.filled) > 1]
        wide = [one for one in wide if not above or one.has(*clues.amounts)]
        if any(is_header(one, above, clues) and one.could_be_header for one in wide):
            return True
        above.append(row)
    if wary and above:
        _refuse_lookalike(above)
    return False


def _refuse_lookalike(top: list[Row]) -> None:
    model = likeliest_header(top)
    whole = "or set {format} to lines to count whole lines"
    if re.match(r"(?:keys?|index|deltas?|updates)=", top[0].text):
        raise ReadError("the body is a web form", f"send JSON or CSV, {whole}", line=1)
    for row in top:
        if _STRAY_JSON.match(row.text):
            raise ReadError(
                "this looks like JSON with quotes, a comment or a code fence around it",
                f"send the JSON alone, {whole}",
                line=row.start + 1,
            )
    even = all(len(one.cells) == len(model.cells) for one in top if one.start > model.start)
    if (
        even
        and len(model.filled) > 1
        and (model.could_be_header or VALUE.fullmatch(model.filled[-1]))
    ):
        raise ReadError(
            f"this looks like a table, whose first row is {listing(model.names)}",
            f"choose the key's column with {{key}}, {whole}",
            line=model.start + 1,
        )
