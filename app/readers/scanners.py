"""Compiled passes that find where records and cells begin and end.

Arrow's and msgspec's parsers give values but not places. These give each record's physical line,
and tell one bad record from its neighbours, in one pass over the bytes.
"""

import numpy as np

from sketch.arrays import Bytes, Ints, Keys, Mask
from sketch.kernels.compiler import kernel

LF, CR, TAB, SPACE, QUOTE, COMMA, MINUS, ZERO, BACKSLASH = b'\n\r\t ",-0\\'
OPEN_LIST, CLOSE_LIST, OPEN_OBJECT, CLOSE_OBJECT = b"[]{}"

# What is noted of a record. CELLS and FILLED count all cells, and those up to the last with text.
START, END, LINE, CELLS, FILLED, STRAY_QUOTE, SPANS_LINES = range(7)
DEPTH = 3
# What is noted of a cell, after START and END.
QUOTED = 2

# Where a JSON record ends: at any line feed, or at a line feed or a comma outside all brackets.
BY_LINE, BY_VALUE, BY_ELEMENT = range(3)
UNBALANCED = -1


@kernel
def join_lines(data: Bytes, ends: Ints, trim: bool) -> tuple[Ints, Bytes]:
    """The lines that end at `ends` as Arrow offsets and bytes, without their CRs and LF."""
    offsets = np.empty(len(ends) + 1, np.int64)
    joined = np.empty(len(data), np.uint8)
    offsets[0] = start = size = 0
    for line, feed in enumerate(ends):
        end = feed
        while end > start and data[np.uint64(end - 1)] == CR:
            end -= 1
        while trim and end > start and data[end - 1] in (SPACE, TAB):
            end -= 1
        while trim and end > start and data[start] in (SPACE, TAB):
            start += 1
        # Unsigned indices spare the test for a negative one, which would keep the copy scalar.
        for i in range(end - start):
            joined[np.uint64(size + i)] = data[np.uint64(start + i)]
        size += end - start
        offsets[line + 1] = size
        start = feed + 1
    return offsets, joined[:size]


@kernel
def split_table(
    data: Bytes, delimiter: int, padded: bool, chosen: Ints, rows: Ints, cells: Ints
) -> tuple[int, int, int]:
    """Note each row of `data`, which ends with a line feed, and its cells in the `chosen` columns.

    Blank rows are passed over. Returns the rows noted and the bytes and lines used: all of them,
    unless a quote is still open at the end.
    """
    count = at = line = 0
    while at < len(data):
        row_start, row_line = at, line
        column = filled = 0
        stray = quoted = False
        cells[:, count] = 0
        while True:
            cell_start = at
            while padded and data[at] == SPACE:
                at += 1
            start = end = at
            quoted = data[at] == QUOTE
            if quoted:
                at += 1
                while at < len(data) and (data[at] != QUOTE or data[at + 1] == QUOTE):
                    line += data[at] == LF
                    at += 2 if data[at] == QUOTE else 1
                if at >= len(data):
                    return count, row_start, row_line
                start, end = start + 1, at
                at += 1
                while data[at] != delimiter and data[at] in (SPACE, CR):
                    at += 1
                if data[at] != delimiter and data[at] != LF:
                    # Tab-separated files are often written with no quoting at all.
                    stray |= delimiter != TAB or line > row_line
                    start, quoted = cell_start, False
                    at = at if stray else cell_start
            if not quoted:
                while data[np.uint64(at)] != delimiter and data[np.uint64(at)] != LF:
                    at += 1
                end = at
                while end > start and (
                    (data[end - 1] == CR and data[at] == LF) or (padded and data[end - 1] == SPACE)
                ):
                    end -= 1
            for slot in range(len(chosen)):
                if chosen[slot] == column:
                    cells[slot, count, START] = start
                    cells[slot, count, END] = end
                    cells[slot, count, QUOTED] = quoted
            column += 1
            while start < end and not quoted and data[start] in (SPACE, TAB):
                start += 1
            if start < end:
                filled = column
            at += 1
            if data[at - 1] == LF:
                break
        if filled or (quoted and column == 1):
            rows[count, START], rows[count, END], rows[count, LINE] = row_start, at - 1, row_line
            rows[count, CELLS], rows[count, FILLED] = column, filled
            rows[count, STRAY_QUOTE], rows[count, SPANS_LINES] = stray, line > row_line
            count += 1
        line += 1
    return count, at, line


@kernel
def join_cells(data: Bytes, cells: Ints) -> tuple[Ints, Bytes]:
    """The `cells` of one column as Arrow offsets and bytes, with doubled quotes made single."""
    offsets = np.empty(len(cells) + 1, np.int64)
    joined = np.empty((cells[:, END] - cells[:, START]).sum(), np.uint8)
    offsets[0] = size = 0
    for row in range(len(cells)):
        at, end, quoted = cells[row, START], cells[row, END], cells[row, QUOTED]
        while at < end:
            byte = data[np.uint64(at)]
            joined[np.uint64(size)] = byte
            size += 1
            at += 2 if quoted and byte == QUOTE else 1
        offsets[row + 1] = size
    return offsets, joined[:size]


@kernel
def split_json(data: Bytes, mode: int, records: Ints) -> tuple[int, int, int, bool]:
    """Note the records of `data`, up to as many as `records` holds, and how deep each nests.

    Only brackets and strings are followed; the parser checks the rest. BY_ELEMENT starts inside
    a list, notes blank elements too, and stops after the bracket that closes it.
    Returns the records noted, the bytes and lines used, and whether the list was closed.
    """
    count = used = used_lines = line = depth = deepest = 0
    start = start_line = -1
    in_string = escaped = False
    for at in range(len(data)):
        byte = data[at]
        if in_string and byte != LF:
            in_string = escaped or byte != QUOTE
            escaped = not escaped and byte == BACKSLASH
            continue
        outside = depth <= 0 and not in_string
        if mode == BY_ELEMENT:
            ends = outside and byte in (COMMA, CLOSE_LIST)
        else:
            ends = byte == LF and (outside or mode == BY_LINE)
        if ends and start < 0 and mode == BY_ELEMENT:
            start, start_line = at, line
        if ends:
            if start >= 0:
                records[count, START], records[count, END] = start, at
                records[count, LINE] = start_line
                records[count, DEPTH] = UNBALANCED if depth or in_string else deepest
                count += 1
            used, used_lines = at + 1, line + (byte == LF)
            if byte == CLOSE_LIST or count == len(records):
                return count, used, used_lines, byte == CLOSE_LIST
            start, depth, deepest, in_string, escaped = -1, 0, 0, False, False
        elif byte > SPACE or byte not in (SPACE, LF, CR, TAB):
            if start < 0:
                start, start_line = at, line
            in_string = byte == QUOTE
            # Setting bit 5 turns a square bracket into the matching brace.
            depth += int(byte | 32 == OPEN_OBJECT) - int(byte | 32 == CLOSE_OBJECT)
            deepest = max(deepest, depth)
        line += byte == LF
    return count, used, used_lines, False


@kernel
def parse_integers(data: Bytes, magnitudes: Keys, negative: Mask) -> int:
    """Parse a valid JSON list. Returns its length, or -1 unless it is all integers below 2^64."""
    ten, most = np.uint64(10), np.uint64((2**64 - 1) // 10)
    count, at = 0, 1
    while at < len(data) - 1:
        byte = data[at]
        if byte == COMMA or byte <= SPACE:
            at += 1
            continue
        negative[count] = byte == MINUS
        at += byte == MINUS
        first, value = at, np.uint64(0)
        while data[np.uint64(at)] ^ ZERO < 10:
            digit = np.uint64(data[np.uint64(at)] ^ ZERO)
            if value >= most and (value > most or digit > np.uint64(5)):
                return -1
            value = value * ten + digit
            at += 1
        if at == first:
            return -1
        magnitudes[count] = value
        count += 1
    return count
