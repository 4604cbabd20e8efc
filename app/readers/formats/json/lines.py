"""Lines of JSON read by a compiled scan, which makes no Python object for each.

The scan checks the whole syntax of a line, and notes where the wanted fields' values lie. It stops
at a line that is in any way unusual. That is left to `objects.py`, whose results it must equal.
"""

from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow as pa
from numpy import uint64

from app.readers.arrays import spans, without
from app.readers.formats.json.cursor import Cursor
from app.readers.formats.json.objects import STDLIB_DECODER
from app.readers.formats.json.values import ABSENT, UNPARSABLE, VALUES, set_column
from app.readers.options import ReadLimits
from app.readers.records import Heading, Kind, Records
from sketch.arrays import Bytes, Ints
from sketch.kernels.compiler import frozen, kernel, scanner
from sketch.kernels.lanes import word_at
from sketch.kernels.numerals import digits_end, read_digits
from sketch.kernels.spans import byte_at, find

# Fewer lines than this are parsed sooner than they are scanned.
FEWEST_LINES = 256
_MOST_LINES, _MOST_PATHS, _MOST_NAMES, _DEEPEST = 2**16, 32, 1024, 64
_MOST_DIGITS, _LONGEST_NUMBER = 18, 64

# What is noted of a value. Its kind is a `Kind`, or says that a parser must decode it, or is `BAD`.
START, END, KIND, NUMBER = range(4)
TEXT, INTEGER, BOOLEAN, NULL, MISSING, LIST, OBJECT = map(
    int, (Kind.TEXT, Kind.INTEGER, Kind.BOOLEAN, Kind.NULL, Kind.ABSENT, Kind.LIST, Kind.OBJECT)
)
ENCODED, BAD = -1, -2
# A slot holds the notes of one path. The line itself has the first.
LINE, NO_SLOT = 0, -1
# What is known of a field's name: the slots of its object and its value, and where it is written.
OUTER, SLOT, AT, SIZE = range(4)

LF, CR, TAB, SPACE, QUOTE, COMMA, COLON, MINUS, ZERO, BACKSLASH = b'\n\r\t ",:-0\\'
OPEN_LIST, CLOSE_LIST, OPEN_OBJECT, POINT, PLUS, LOWER_E, LOWER_U, LOWER_A = b"[]{.+eua"
_TO_CLOSING = CLOSE_LIST - OPEN_LIST  # And as far from { to }.
_ESCAPED = tuple(b'"\\/bfnrt')
_TRUE, _FALSE, _NULL = (int.from_bytes(word, "little") for word in (b"true", b"false", b"null"))


def scanned_records(cursor: Cursor) -> Records | None:
    """The lines that have arrived, up to the first unusual one, if they are many."""
    request, text = cursor.request, cursor.text.arrived()
    if len(text) < 8 * FEWEST_LINES or bytes(text[-1:]) != b"\n":
        return None
    request.check()
    data, present = frozen(np.frombuffer(text, np.uint8)), set[str]()
    # Which fields are wanted depends on which there are. The first line nearly always shows that.
    for most in 1, _MOST_LINES, _MOST_LINES:
        names = request.wanted.fields(present)
        if sum(name.count(".") + 1 for name in names) > _MOST_PATHS:
            return None
        notes, present = _notes(data, names, most, request.limits)
        if (count := notes[None].shape[1]) < min(most, FEWEST_LINES):
            return None
        if most > 1 and names == request.wanted.fields(present):
            break
    else:
        return None
    records = Records(Heading(names, schemaless=True), count, {})
    for index, name in enumerate(names):
        _set_column(records, index, data, notes[name])
    starts, ends = notes[None][START], notes[None][END]
    records.lines = range(cursor.line, cursor.line + count)
    records.others = present.difference(names)
    records.whole = lambda row: _parsed(text[starts[row] : ends[row]])
    cursor.text.advance(ends.item(-1) + 1)
    cursor.line += count
    return records


def _notes(
    data: Bytes, names: tuple[str, ...], most: int, limits: ReadLimits
) -> tuple[dict[str | None, Ints], set[str]]:
    """The notes for each name, and for the lines under `None`; and the names of the lines' fields.

    The name a.b may be one field or b inside a, so any start of a name is a path with a slot.
    """
    paths = {path for name in names for path in accumulate(name.split("."), "{}.{}".format)}
    slots = {path: slot for slot, path in enumerate([None, *paths])}
    words, steps = b"", []
    for path in paths:
        for dot in -1, *(at for at, character in enumerate(path) if character == "."):
            word = b'"%b"' % path[dot + 1 :].encode(errors="surrogateescape")
            steps.append(
                (slots[path[:dot]] if dot >= 0 else LINE, slots[path], len(words), len(word))
            )
            words += word
    notes = np.empty((len(slots), NUMBER + 1, min(most, len(data) // 3)), np.int64)
    fields = np.empty((2, min(most * _MOST_NAMES, len(data) // 4)), np.int64)
    wanted = frozen(np.frombuffer(words, np.uint8))
    table, nesting = np.array(steps, np.int64).reshape(-1, 4), min(limits.nesting, _DEEPEST)
    count, named = _scan(data, wanted, table, limits.line_bytes, nesting, notes, fields)
    present = spans(data, *fields[:, :named]).unique().to_pylist()
    found = {path: notes[slot, :, :count] for path, slot in slots.items()}
    return found, {name.decode(errors="surrogateescape") for name in present}


def _set_column(records: Records, index: int, data: Bytes, notes: Ints) -> None:
    """As `set_column`, but integers and text with no escapes need no parser."""
    starts, ends, kinds, numbers = notes
    if (kinds == INTEGER).all():
        records.columns[index] = pa.array(numbers.copy())
    elif ((kinds == ENCODED) | (kinds == LIST)).any():
        given = kinds != MISSING
        listed = b"[%b]" % b",".join(spans(data, starts[given], ends[given]).to_pylist())
        try:
            values = iter(VALUES.decode(listed))
        except UNPARSABLE:  # Bytes that are not text, or half of a surrogate pair.
            values = iter(_parsed(listed))
        set_column(records, index, [next(values) if one else ABSENT for one in given.tolist()])
    else:
        quoted = data[starts] == QUOTE
        records.columns[index] = without(spans(data, starts + quoted, ends - quoted), kinds >= NULL)
        if (kinds != TEXT).any():
            records.kinds[index] = kinds.astype(np.uint8)


def _parsed(text: bytes | memoryview) -> Any:
    return STDLIB_DECODER.decode(str(text, "utf-8", "surrogateescape"))


@kernel
def _scan(
    data: Bytes, words: Bytes, steps: Ints, limit: int, nesting: int, notes: Ints, fields: Ints
) -> tuple[int, int]:
    """Fill `notes` for the first lines, and `fields` with the spans of their outermost names.

    Returns how many there are of each. `steps` has a row for each wanted name, which is written in
    `words`. `data` ends with a line feed, at which every loop here stops.
    """
    stack = np.empty((nesting, 2), np.int64)
    # Most lines repeat the names of the line above, and the blanks and the colon around each.
    above = np.full((_MOST_NAMES, 4), BAD)
    count = at = named = 0
    while count < notes.shape[2] and at < len(data):
        start, place, slot, named_above, row = at, 0, LINE, named, uint64(count)
        depth, outer, closing = 0, NO_SLOT, BAD  # Of the list or object that the scan is inside.
        for each in range(len(notes)):
            notes[each, START, row] = notes[each, END, row] = start
            notes[each, KIND, row] = MISSING
        while True:
            at = _after_blanks(data, at)
            end, kind, number = _value(data, at)
            opens = kind in (OBJECT, LIST)
            if kind == BAD or (opens and depth == nesting) or not (depth or kind == OBJECT):
                return count, named_above
            if slot >= 0:
                if notes[uint64(slot), KIND, row] != MISSING:  # The field is given twice.
                    return count, named_above
                for part, value in enumerate((at, end, kind, number)):
                    notes[uint64(slot), part, row] = value
            if opens:
                stack[depth, 0], stack[depth, 1] = outer, closing
                depth, outer, closing = depth + 1, slot, byte_at(data, at) + _TO_CLOSING
            at = _after_blanks(data, end)
            while byte_at(data, at) == closing:
                if outer >= 0:
                    notes[outer, END, row] = at + 1
                at, depth, opens = _after_blanks(data, at + 1), depth - 1, False
                outer, closing = stack[depth, 0], stack[depth, 1]
            if not depth:
                break
            if not opens and byte_at(data, at) != COMMA:
                return count, named_above
            at, slot = at + (not opens), NO_SLOT
            if closing == CLOSE_LIST:
                continue
            nth, place = uint64(place), (place + 1) % _MOST_NAMES
            if above[nth, OUTER] != outer or not _same(
                data, at, data, above[nth, AT], above[nth, SIZE]
            ):
                first = _after_blanks(data, at)
                end, kind = _string(data, first + 1) if byte_at(data, first) == QUOTE else (at, BAD)
                if kind == BAD or (kind == ENCODED and outer >= 0) or named == fields.shape[1]:
                    return count, named_above
                colon = _after_blanks(data, end)
                if byte_at(data, colon) != COLON:
                    return count, named_above
                above[nth, OUTER], above[nth, AT], above[nth, SIZE] = outer, at, colon + 1 - at
                above[nth, SLOT] = _slot(data, first, end - first, outer, words, steps)
                if outer == LINE:
                    fields[0, named], fields[1, named], named = first + 1, end - 1, named + 1
            at, slot = at + above[nth, SIZE], above[nth, SLOT]
        if byte_at(data, at) != LF or at - start > limit:
            return count, named_above
        notes[LINE, END, row] = at
        count, at = count + 1, at + 1
    return count, named


@scanner
def _slot(data: Bytes, at: int, size: int, outer: int, words: Bytes, steps: Ints) -> int:
    for step in range(len(steps)):
        fits = steps[step, OUTER] == outer and steps[step, SIZE] == size
        if fits and _same(data, at, words, steps[step, AT], size):
            return steps[step, SLOT]  # type: ignore[no-any-return]
    return NO_SLOT


@scanner
def _same(data: Bytes, at: int, other: Bytes, start: int, size: int) -> bool:
    """The loops stop early, or LLVM would unroll them for texts far longer than a field's name."""
    if at + size + 8 > len(data) or start + size + 8 > len(other):
        while size and at < len(data) and byte_at(data, at) == byte_at(other, start):
            at, start, size = at + 1, start + 1, size - 1
        return not size
    while size > 8:
        if word_at(data, at) != word_at(other, start):
            return False
        at, start, size = at + 8, start + 8, size - 8
    return not (word_at(data, at) ^ word_at(other, start)) << uint64(64 - 8 * size)


@scanner
def _after_blanks(data: Bytes, at: int) -> int:
    while byte_at(data, at) <= SPACE and byte_at(data, at) in (SPACE, TAB, CR):
        at += 1
    return at


@scanner
def _value(data: Bytes, at: int) -> tuple[int, int, int]:
    """The end and the kind of the value at `at`, and an integer's value."""
    if byte_at(data, at) == QUOTE:
        end, kind = _string(data, at + 1)
        return end, kind, 0
    first = at + (byte_at(data, at) == MINUS)
    end, number = read_digits(data, first, len(data))
    if end == first:
        if byte_at(data, at) | 32 == OPEN_OBJECT:  # Or a list.
            return at + 1, OBJECT if byte_at(data, at) == OPEN_OBJECT else LIST, 0
        word = np.int64(word_at(data, at)) if at + 8 <= len(data) else 0
        if word & 2**40 - 1 == _FALSE:
            return at + 5, BOOLEAN, 0
        word &= 2**32 - 1
        return at + 4, BOOLEAN if word == _TRUE else NULL if word == _NULL else BAD, 0
    kind = INTEGER if end - first <= _MOST_DIGITS and (number or first == at) else ENCODED
    sound = end == first + 1 or byte_at(data, first) != ZERO
    if byte_at(data, end) == POINT:
        kind, fraction = TEXT, end + 1
        end = digits_end(data, fraction, len(data))
        sound &= end > fraction
    if byte_at(data, end) | 32 == LOWER_E:
        kind, exponent = TEXT, end + 1 + (byte_at(data, end + 1) in (PLUS, MINUS))
        end = digits_end(data, exponent, len(data))
        sound &= end > exponent
    sound &= end - at <= _LONGEST_NUMBER
    return end, kind if sound else BAD, -number if first > at else number


@scanner
def _string(data: Bytes, at: int) -> tuple[int, int]:
    kind = TEXT
    while True:
        at = find(data, at, len(data), QUOTE, BACKSLASH, SPACE)
        if byte_at(data, at) != BACKSLASH:
            return at + 1, kind if byte_at(data, at) == QUOTE else BAD
        kind, escaped, at = ENCODED, byte_at(data, at + 1), at + 2
        if escaped == LOWER_U:
            for _ in range(4):
                byte, at = byte_at(data, at), at + 1
                if byte ^ ZERO >= 10 and not 0 <= (byte | 32) - LOWER_A < 6:
                    return at, BAD
        elif escaped not in _ESCAPED:
            return at, BAD
