"""Lines that a regular expression takes apart."""

import re
from collections.abc import Iterator
from functools import lru_cache

import pyarrow as pa

from app.readers.arrays import decoded, groups, non_null, sizes, without
from app.readers.errors import ReadError, regex_fault
from app.readers.formats.lines import ByLine, Lines
from app.readers.records import Heading, Records
from app.readers.wanted import Request

# An escape, a class of characters, or the opening of a group that captures.
_TOKEN = re.compile(
    r"\\Q.*?(?:\\E|$)|\\.|\[\^?\]?(?:\[:\w+:\]|\\.|[^\]\\])*+\]|(\((?!\?))|\(\?P?<(\w+)>", re.DOTALL
)
_NOT_TEXT = ReadError(
    "the line holds bytes that are not valid text",
    "name the file's encoding with {encoding}, or pass over such lines with {skip_bad}",
)


class Pattern(ByLine):
    """The named groups of a regular expression are the columns. RE2 matches in linear time."""

    def __init__(self, request: Request, line: int, pattern: str) -> None:
        super().__init__(request, line)
        self._pattern, names = _with_named_groups(pattern)
        self._heading = Heading(names)
        self._chosen = request.wanted.columns(self._heading)

    def records(self, found: Lines) -> Iterator[Records]:
        lines, numbers = found.copied(), found.numbers
        # The pattern would stop at a byte that is not text, and could then match too little.
        texts, invalid = decoded(lines)
        parts = list(groups(texts, self._pattern).values())
        records = Records(
            self._heading,
            len(lines),
            {index: without(parts[index], sizes(parts[index]) == 0) for index in self._chosen},
            numbers,
            whole=lambda row: {
                name: cells[row].as_py()
                for name, cells in zip(self._heading.names, parts, strict=True)
            },
        )
        kept = non_null(parts[0])
        if invalid is not None:
            records.flaws.flag(invalid, _NOT_TEXT)
            kept = kept | invalid
        records.unmatched = len(lines) - int(kept.sum())
        yield records.only(kept)


@lru_cache(maxsize=16)
def _with_named_groups(pattern: str) -> tuple[str, tuple[str, ...]]:
    """`pattern` as Arrow takes it, with no unnamed group that captures, and its groups' names."""
    names = tuple(token[2] for token in _TOKEN.finditer(pattern) if token[2])
    rewritten = _TOKEN.sub(lambda t: "(?:" if t[1] else f"(?P<{t[2]}>" if t[2] else t[0], pattern)
    try:
        groups(pa.array([""]), rewritten)
    except (pa.ArrowException, UnicodeError) as error:
        detail = regex_fault(error)
        raise ReadError(f"the pattern is not valid ({detail})", "correct {pattern}") from None
    if not names or len(set(names)) < len(names):
        raise ReadError(
            "the pattern needs groups with names, each used once",
            r"name the parts to read in {pattern}, as in user=(?P<user>\w+)",
        )
    return rewritten, names
