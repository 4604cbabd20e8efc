"""Small operations on Arrow arrays, most of which give NumPy masks."""

from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sketch.arrays import Bytes, Ints, Mask
from sketch.kernels.compiler import frozen
from sketch.kernels.spans import copy_spans, with_affix

TEXT, BYTES = pa.large_string(), pa.large_binary()

_ROWS_AT_ONCE, _BYTES_AT_ONCE = 2**17, 2**25

# RFC 3629, section 4, as a pattern over bytes.
_UTF8 = (
    r"(?:[\x00-\x7f]|(?:[\xc2-\xdf]|\xe0[\xa0-\xbf]|\xed[\x80-\x9f]"
    r"|(?:[\xe1-\xec\xee\xef]|\xf0[\x90-\xbf]|[\xf1-\xf3][\x80-\xbf]|\xf4[\x80-\x8f])[\x80-\xbf])"
    r"[\x80-\xbf])*"
)


def mask(booleans: pa.Array) -> Mask:
    """Arrow's booleans as NumPy's, with null as false."""
    return np.asarray(booleans.fill_null(False) if booleans.null_count else booleans, np.bool_)


def non_null(cells: pa.Array) -> Mask:
    return mask(cells.is_valid()) if cells.null_count else np.ones(len(cells), np.bool_)


def first(rows: Mask) -> int | None:
    """The first row marked."""
    return int(rows.argmax()) if rows.any() else None


def marking(rows: Ints | list[int], count: int) -> Mask:
    marked = np.zeros(count, np.bool_)
    marked[rows] = True
    return marked


def matches(cells: pa.Array, pattern: str) -> Mask:
    """Which of `cells` match `pattern` whole."""
    return mask(pc.match_substring_regex(cells, f"^(?:{pattern})$"))


def groups(cells: pa.Array, pattern: str) -> dict[str, pa.Array]:
    """The named groups of `pattern`, null where it does not match."""
    found = pc.extract_regex(cells, pattern)
    return dict(zip(found.type.names, found.flatten(), strict=True))


def is_text(cells: pa.Array) -> bool:
    return isinstance(cells, pa.LargeStringArray | pa.StringArray)


def is_bytes(cells: pa.Array) -> bool:
    return type(cells) in (pa.LargeBinaryArray, pa.BinaryArray)


def spans(data: Bytes, starts: Ints, ends: Ints) -> pa.Array:
    """The bytes of `data` from each start to its end."""
    parts = copy_spans(frozen(data), frozen(starts), frozen(ends))
    return pa.Array.from_buffers(BYTES, len(starts), [None, *map(pa.py_buffer, parts)])


def content(cells: pa.Array) -> Bytes:
    """The bytes behind cells of text, and perhaps behind their neighbours."""
    return np.frombuffer(cells.buffers()[2] or b"", np.uint8)


def is_ascii(cells: pa.Array) -> bool:
    """Whether all of the `content` is. That is far quicker to tell than whether it is UTF-8."""
    return bool(content(cells).max(initial=0) < 0x80)


def sizes(cells: pa.Array) -> Ints:
    """The bytes in each cell of text. A null may have any number."""
    offsets = _offsets(cells)
    return offsets[1:] - offsets[:-1]


def rows_at_once(longest: int) -> int:
    """How many rows stay small though each may repeat a value of this size."""
    return max(1, min(_ROWS_AT_ONCE, _BYTES_AT_ONCE // max(longest, 1)))


def decoded(cells: pa.Array) -> tuple[pa.Array, Mask | None]:
    """Bytes as text, and the cells that are not UTF-8, if any. Those are left null."""
    cells = cells.cast(BYTES) if cells.type != BYTES else cells
    if is_ascii(cells):
        return cells.view(TEXT), None
    try:
        return cells.cast(TEXT), None
    except pa.ArrowInvalid:
        invalid = ~matches(cells, _UTF8) & non_null(cells)
        return without(cells, invalid).view(TEXT), invalid


def without(cells: pa.Array, rows: Mask) -> pa.Array:
    """`cells` with null in `rows`."""
    return pc.if_else(rows, pa.scalar(None, cells.type), cells) if rows.any() else cells


def one_of(cells: pa.Array, words: Collection[str]) -> Mask:
    """Which `cells` are one of `words`."""
    likely = rows_with(cells, [bytes(word.encode()[0] for word in words if word)])
    if len(likely):
        likely = likely[mask(pc.is_in(cells.take(likely), pa.array(words, cells.type)))]
    return marking(likely, len(cells))


def rows_with(cells: pa.Array, choices: Sequence[bytes], *, at_end: bool = False) -> Ints:
    """The rows that start, or end, with a byte of each choice in turn. Some may be null."""
    offsets = frozen(_offsets(cells).astype(np.int64, copy=False))
    marked = np.stack([marking(list(choice), 256) for choice in choices])
    return with_affix(frozen(content(cells)), offsets, marked, at_end)


def _offsets(cells: pa.Array) -> Ints:
    wide = cells.type in (TEXT, BYTES)
    count = cells.offset + len(cells) + 1 if len(cells) else 0
    offsets: Ints = np.frombuffer(cells.buffers()[1] or b"", "i8" if wide else "i4", count)
    return offsets[cells.offset :]
