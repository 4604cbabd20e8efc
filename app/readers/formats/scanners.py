"""Compiled passes that find where records and cells begin and end.

Arrow's and msgspec's parsers give values but not places. These give each record's physical line,
and tell one bad record from its neighbours, in one pass over the bytes.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from sketch.arrays import INT64_MAX, Bytes, Ints, Keys
from sketch.kernels.compiler import helper, kernel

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


_ONES, _HIGH_BITS = np.uint64(0x0101010101010101), np.uint64(0x8080808080808080)


def with_words(text: bytes) -> tuple[Bytes, Keys]:
    """The bytes of `text`, and the 64-bit little-endian word that starts at each of them."""
    return _overlaid(np.frombuffer(text + bytes(8), np.uint8))


def room_with_words(size: int) -> tuple[Bytes, Keys]:
    """The same two views of `size` bytes that can be written."""
    return _overlaid(np.empty(size + 8, np.uint8))


def _overlaid(padded: Bytes) -> tuple[Bytes, Keys]:
    size = len(padded) - 8
    # One word more than bytes, so that numba sees the same layout for a text of one byte.
    return padded[:size], np.ndarray((size + 1,), "<u8", padded, strides=(1,))


@helper
def _hits(word: np.uint64, byte: int) -> np.uint64:
    """Zero unless `word` holds `byte`; the lowest bit set is in the first byte that matches."""
    difference = word ^ (np.uint64(byte) * _ONES)
    return (difference - _ONES) & ~difference & _HIGH_BITS


@helper
def _first_hit(hits: np.uint64) -> int:
    return int(np.int64(trailing_zeros(hits)) >> 3)


@kernel
def join_lines(
    data: Bytes, words: Keys, trim: bool, joined: Keys, offsets: Ints, lines: Ints
) -> tuple[int, int, int]:
    """Copy the lines of `data`, which ends with a line feed, to `joined` without their endings.

    Blank lines are passed over. Notes each line's Arrow offset and its number from 0. Returns the
    lines noted and the bytes and lines used: all of them, unless `lines` fills up.
    """
    count = at = line = size = 0
    offsets[0] = 0
    while at < len(data) and count < len(lines):
        while trim and data[at] in (SPACE, TAB):
            at += 1
        start, hits = at, np.uint64(0)
        while not hits:
            # Unsigned indices spare numba's test for a negative one.
            word = joined[np.uint64(size + at - start)] = words[np.uint64(at)]
            hits = _hits(word, LF)
            at += 8
        at += _first_hit(hits) - 8
        end = at
        while end > start and data[np.uint64(end - 1)] <= SPACE:
            if data[end - 1] != CR and not (trim and data[end - 1] in (SPACE, TAB)):
                break
            end -= 1
        visible = start
        while visible < end and data[np.uint64(visible)] in (SPACE, TAB):
            visible += 1
        if visible < end:
            size += end - start
            offsets[np.uint64(count + 1)], lines[np.uint64(count)] = size, line
            count += 1
        at, line = at + 1, line + 1
    return count, at, line


@kernel
def split_table(
    data: Bytes, words: Keys, delimiter: int, padded: bool, chosen: Ints, rows: Ints, cells: Ints
) -> tuple[int, int, int]:
    """Note each row of `data`, which ends with a line feed, and its cells in the `chosen` columns.

    Blank rows are passed over. Returns the rows noted and the bytes and lines used: all of them,
    unless `rows` fills up or a quote is still open at the end.
    """
    count = at = line = 0
    while at < len(data) and count < len(rows):
        row_start, row_line = at, line
        column = filled = 0
        stray = quoted = False
        for slot in range(len(chosen)):
            cells[slot, count, START] = cells[slot, count, END] = cells[slot, count, QUOTED] = 0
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
                hits = np.uint64(0)
                while not hits:
                    word = words[np.uint64(at)]
                    hits = _hits(word, delimiter) | _hits(word, LF)
                    at += 8
                end = at = at + _first_hit(hits) - 8
                while end > start and (
                    (data[end - 1] == CR and data[at] == LF) or (padded and data[end - 1] == SPACE)
                ):
                    end -= 1
            visible = start
            while visible < end and not quoted and data[visible] in (SPACE, TAB):
                visible += 1
            if visible == end:
                start = end
            for slot in range(len(chosen)):
                if chosen[slot] == column:
                    cells[slot, count, START] = start
                    cells[slot, count, END] = end
                    cells[slot, count, QUOTED] = quoted
            column += 1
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
def parse_integers(data: Bytes, values: Keys) -> tuple[int, bool]:
    """Parse a valid JSON list into `values`, negative ones in two's complement.

    Returns its length, or -1 unless one 64-bit type holds it all, and whether that is unsigned.
    """
    ten, most = np.uint64(10), np.uint64((2**64 - 1) // 10)
    count, at = 0, 1
    signed = unsigned = False
    while at < len(data) - 1:
        byte = data[at]
        if byte == COMMA or byte <= SPACE:
            at += 1
            continue
        negative = byte == MINUS
        at += negative
        first, value = at, np.uint64(0)
        while data[np.uint64(at)] ^ ZERO < 10:
            digit = np.uint64(data[np.uint64(at)] ^ ZERO)
            if value >= most and (value > most or digit > np.uint64(5)):
                return -1, False
            value = value * ten + digit
            at += 1
        if at == first:
            return -1, False
        signed |= negative
        unsigned |= bool(value > np.uint64(INT64_MAX))
        values[count] = np.uint64(0) - value if negative else value
        count += 1
    return -1 if signed and unsigned else count, unsigned
