"""Spellings that depend on the country, and that a column may or may not settle by itself."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Iterator, Sequence

from app.readers.errors import ReadError
from app.readers.selection.rows import Rows, first, is_text
from sketch.arrays import Mask

# How many rows past a value in doubt another may come that settles it.
LOOKAHEAD = 100_000
_MOST_HELD_BYTES = 2**27
_BYTES_AROUND_ROWS = 1024


class Convention(ABC):
    """One of two readings of a column, fixed for good by the first value that fits only one.

    Rows are counted from the top of the input, so the outcome does not depend on its blocks.
    """

    def __init__(self, role: str, reading: str | None) -> None:
        self.role = role
        self.reading = reading
        self._seen = 0
        self._doubt: int | None = None

    @abstractmethod
    def evidence(self, rows: Rows) -> tuple[Mask, dict[str, Mask]] | None:
        """The rows in doubt, and those that prove each reading; `None` if there is neither."""

    @abstractmethod
    def rewrite(self, rows: Rows) -> None:
        """Respell the column as the library reads it; flag what conflicts or is still in doubt."""

    @property
    def is_waiting(self) -> bool:
        """Whether a value is in doubt that later rows could still settle."""
        return self.reading is None and self._doubt is not None and self._in_reach(self._seen)

    def applies_to(self, rows: Rows) -> bool:
        return self.role in rows.columns and is_text(rows.columns[self.role])

    def observe(self, rows: Rows) -> None:
        if self.reading is None and self.applies_to(rows) and (found := self.evidence(rows)):
            doubtful, proofs = found
            if self._doubt is None and (row := first(doubtful)) is not None:
                self._doubt = self._seen + row
            firsts = [(int(proof.argmax()), name) for name, proof in proofs.items() if proof.any()]
            if firsts and self._in_reach(self._seen + min(firsts)[0]):
                self.reading = min(firsts)[1]
        self._seen += len(rows)

    def _in_reach(self, row: int) -> bool:
        return self._doubt is None or row <= self._doubt + LOOKAHEAD


def settled(source: Iterable[Rows], conventions: Sequence[Convention]) -> Iterator[Rows]:
    """`source` respelt. Rows are held back only while a value among them is in doubt."""
    held: deque[Rows] = deque()

    def release() -> Iterator[Rows]:
        while held:
            rows = held.popleft()
            for convention in conventions:
                if convention.applies_to(rows):
                    convention.rewrite(rows)
            yield rows

    size = 0
    try:
        for rows in source:
            held.append(rows)
            for convention in conventions:
                convention.observe(rows)
            if any(convention.is_waiting for convention in conventions):
                size += _BYTES_AROUND_ROWS + sum(column.nbytes for column in rows.columns.values())
                if size <= _MOST_HELD_BYTES:
                    continue
            size = 0
            yield from release()
    except ReadError:
        yield from release()
        raise
    yield from release()
