"""Telling plain lines from a table or JSON, where nothing says which the text is."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice

from app.readers.errors import ReadError, listing
from app.readers.formats.layout import (
    EXCEL_DELIMITER,
    VALUE,
    Record,
    is_header,
    likeliest_header,
    records,
)
from app.readers.options import ReadOptions
from app.readers.selection.rows import Rows, first, matches
from app.readers.transport.text import Head

_TITLE_ROWS = 12
_STRAY_JSON = re.compile(r"""```|'[{\[]|\s*\[?\s*\{\s*(?:"|$)""")
_OUT_OF_PLACE = {
    r'(?i)"?(?:key|index)"? ?[,;\t|] ?"?delta"?(?:[,;\t|].*)?': (
        "this looks like a table's header, below a line that was taken for a key",
        "remove what is above it, or set {format} to lines to count whole lines",
    ),
    r"""[\s\[{]*["'](?:keys?|deltas?|updates)["']\s*:.*""": (
        "this looks like JSON, with single quotes or with other text before it",
        "give the JSON alone, or set {format} to lines to count whole lines",
    ),
}


def is_table(head: Head, *, wary: bool, patient: bool, text_keys: bool = True) -> bool:
    """Whether text that came with no options and no hint is a table rather than plain lines.

    It is if a header names its key column. Below a title it must name the delta as well, and
    only a `patient` caller looks there. A lone "key" is a key where it can be, unless `wary`;
    a lone "index", the name of many a page, is one even then.
    """
    above: list[Record] = []
    for readings in islice(records(head, None), _TITLE_ROWS if patient else 1):
        record = readings[0]
        if record.start and EXCEL_DELIMITER.fullmatch(next(head.lines())):
            return True
        lenient = not text_keys or (wary and record.filled != ["index"])
        if lenient and not above and is_header(record, [], [], ReadOptions()):
            return True
        wide = [one for one in readings if len(one.filled) > 1 and (not above or one.has("delta"))]
        if any(is_header(one, above, [], ReadOptions()) and one.could_be_header for one in wide):
            return True
        above.append(record)
    if wary and above:
        _refuse_lookalike(above)
    return False


def _refuse_lookalike(top: list[Record]) -> None:
    model = likeliest_header(top)
    whole = "or set {format} to lines to count whole lines"
    if re.match(r"(?:keys?|index|deltas?|updates)=", top[0].text):
        raise ReadError("the body is a web form", f"send JSON or CSV, {whole}", line=1)
    for record in top:
        if _STRAY_JSON.match(record.text):
            raise ReadError(
                "this looks like JSON with quotes, a comment or a code fence around it",
                f"send the JSON alone, {whole}",
                line=record.start + 1,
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


def refusing_structure(source: Iterable[Rows]) -> Iterator[Rows]:
    """Stop at a header or an update among the first keys: what opened them was only a preamble.

    A pipe is not kept waiting for such a line, but none of the rows that came with it is counted.
    """
    for rows in source:
        if len(rows) and rows.lines is not None and rows.lines[0] <= Head.LINES:
            top = sum(line <= Head.LINES for line in rows.lines[: Head.LINES])
            for pattern, message in _OUT_OF_PLACE.items():
                if (row := first(matches(rows.columns["key"][:top], pattern))) is not None:
                    raise rows.locate(ReadError(*message), row)
        yield rows
