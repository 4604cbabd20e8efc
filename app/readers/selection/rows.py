"""What every format is cut into: columns not yet checked, and where each row came from."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.readers.errors import ReadError, quote
from app.readers.transport.text import legible
from sketch.arrays import Bytes, Ints, Mask

# RFC 3629, section 4, as a pattern over bytes.
_UTF8 = (
    r"^(?:[\x00-\x7f]|(?:[\xc2-\xdf]|\xe0[\xa0-\xbf]|\xed[\x80-\x9f]"
    r"|(?:[\xe1-\xec\xee\xef]|\xf0[\x90-\xbf]|[\xf1-\xf3][\x80-\xbf]|\xf4[\x80-\x8f])[\x80-\xbf])"
    r"[\x80-\xbf])*$"
)


@dataclass(frozen=True, slots=True)
class Flaw:
    """Rows that are bad for one reason. `skip_bad` cannot get past a fatal one."""

    rows: Mask
    explain: Callable[[int], ReadError]
    fatal: bool = False


@dataclass(slots=True)
class Rows:
    """Arrow columns by role: "key", and "delta" and "time" where there are any.

    A place is a physical line, or a position counted from `start`, or both.
    """

    columns: dict[str, pa.Array]
    lines: Ints | range | None = None
    start: int | None = None
    flaws: list[Flaw] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.columns["key"])

    def flag(self, rows: Mask, explain: Callable[[int], ReadError], fatal: bool = False) -> None:
        """Mark `rows` as bad. Of several flaws in one row, the first flagged is reported."""
        if rows.any():
            self.flaws.append(Flaw(rows, explain, fatal))

    def refuse(self, row: int, error: ReadError) -> None:
        """End the reading at `row`, even with `skip_bad`."""
        self.flag(np.arange(len(self)) == row, lambda _: error, fatal=True)

    def locate(self, error: ReadError, row: int) -> ReadError:
        """`error`, with the place of `row`."""
        if self.start is not None:
            error.position = self.start + row
        # A list is often all on one line, whose number then says nothing.
        if self.lines is not None and (self.start is None or self.lines[row] > 1):
            error.line = int(self.lines[row])
        return error

    def add_text(self, role: str, offsets: Ints, data: Bytes) -> None:
        """Add a column of bytes that should be UTF-8, flagging and emptying cells that are not."""
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
        cells = pa.Array.from_buffers(pa.large_binary(), len(offsets) - 1, buffers)
        if data.max(initial=0) < 0x80:
            self.columns[role] = cells.view(pa.large_string())
            return
        try:
            self.columns[role] = cells.cast(pa.large_string())
        except pa.ArrowInvalid:
            valid = pc.match_substring_regex(cells, _UTF8)
            self.flag(~mask(valid), lambda row: undecodable(role, cells[row].as_py()))
            self.columns[role] = pc.if_else(valid, cells, b"").view(pa.large_string())


def undecodable(role: str, cell: bytes) -> ReadError:
    """The refusal of a cell whose bytes are not text in the encoding that was read."""
    return ReadError(
        f"the {role} holds bytes that are not valid text (in cp1252 it is {quote(legible(cell))})",
        "name the file's encoding with {encoding}, such as cp1252, cp1251 or shift_jis, "
        "or pass over such rows with {skip_bad}",
    )


def mask(booleans: pa.Array) -> Mask:
    """An Arrow test's answer in NumPy, with null as false."""
    bits = booleans.fill_null(False) if booleans.null_count else booleans
    if not len(bits):
        return np.zeros(0, np.bool_)
    packed = np.frombuffer(bits.buffers()[1], np.uint8)
    unpacked = np.unpackbits(packed, count=bits.offset + len(bits), bitorder="little")
    return unpacked[bits.offset :].view(np.bool_)


def matches(cells: pa.Array, pattern: str) -> Mask:
    """Which of `cells` match `pattern` whole."""
    return mask(pc.match_substring_regex(cells, f"^(?:{pattern})$"))


def is_text(column: pa.Array | pa.Field) -> bool:
    return bool(pa.types.is_large_string(column.type) or pa.types.is_string(column.type))


def _offsets(cells: pa.Array) -> Ints:
    wide = cells.type in (pa.large_string(), pa.large_binary())
    count = cells.offset + len(cells) + 1 if len(cells) else 0
    offsets: Ints = np.frombuffer(cells.buffers()[1] or b"", "i8" if wide else "i4", count)
    return offsets[cells.offset :]


def sizes(cells: pa.Array) -> Ints:
    """The bytes in each cell of text."""
    offsets = _offsets(cells)
    return offsets[1:] - offsets[:-1]


def among(cells: pa.Array, words: Collection[str]) -> Mask:
    """Which `cells` are one of `words`. Most are ruled out by their first byte, without hashing."""
    found = np.zeros(len(cells), np.bool_)
    if data := cells.buffers()[2]:
        initials = np.zeros(256, np.bool_)
        initials[[word.encode()[0] for word in words if word]] = True
        firsts = np.frombuffer(data, np.uint8).take(_offsets(cells)[:-1], mode="clip")
        if (likely := np.flatnonzero(initials.take(firsts))).size:
            found[likely] = mask(pc.is_in(cells.take(likely), pa.array(words, cells.type)))
    return found


def first(rows: Mask) -> int | None:
    """The first row marked."""
    return int(rows.argmax()) if rows.any() else None
