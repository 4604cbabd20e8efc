"""What every answer to a query can do: become a table, and show itself in a notebook."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from sketch import tables
from sketch.tables import Columns, Layout

if TYPE_CHECKING:
    import pyarrow as pa


class Answer:
    """The base of the answers. Their attributes stay with them, and are no part of a table.

    Attributes:
        warning: Set when the answer may be missing something that matters. The service also sets
            it when a live source is stale.
        notice: Set when a window's range is not the one that was asked for.
        range: For a window, the time covered, as `from` and `to` in ISO 8601.
        previous: Likewise, the range that it is compared with.
        age: Set by the service when asked with `max_age`: writes of the last this many seconds may
            be missing.
    """

    warning: str | None = None
    notice: str | None = None
    range: dict[str, str | None] | None = None
    previous: dict[str, str | None] | None = None
    age: float | None = None
    _layout = Layout()

    def to_arrow(self, *, key_columns: Sequence[str] | None = None) -> pa.Table:
        """The answer as a table, with the same columns and types even if it is empty.

        Integer keys are `uint64`. Other keys are text, beside a `fingerprint` that is null unless
        the name is lost. Amounts are `int64`, or exact decimals if the sketch has decimal places.
        For keys made of several columns, `key_columns` names a column for each part.
        """
        return tables.to_arrow(*self._table(), key_columns)

    def to_pandas(self, *, key_columns: Sequence[str] | None = None) -> Any:
        """`to_arrow` as a pandas DataFrame, with floats in place of decimals. It needs pandas."""
        return tables.to_pandas(self.to_arrow(key_columns=key_columns))

    def to_polars(self, *, key_columns: Sequence[str] | None = None) -> Any:
        """`to_arrow` as a Polars DataFrame. It needs Polars."""
        return tables.to_polars(self.to_arrow(key_columns=key_columns))

    def _repr_html_(self) -> str:
        from sketch import notebook

        spans = [("From {from} to {to}.", self.range), ("Against {from} to {to}.", self.previous)]
        facts = [wording.format_map(span) for wording, span in spans if span and span["from"]]
        age = f"Writes of the last {self.age:,g} s may be missing." if self.age else None
        return notebook.html(self._table()[0], self._warnings(), [*self._facts(), *facts, age])

    def _table(self) -> tuple[Columns, Layout]:
        """The columns, and the layout as far as the rows show it too."""
        raise NotImplementedError

    def _warnings(self) -> list[str | None]:
        """What a reader must know before trusting the rows."""
        return [self.warning and f"Warning: {self.warning}", self.notice and f"Note: {self.notice}"]

    def _facts(self) -> list[str | None]:
        """Sentences on what the rows leave out."""
        return []


AnswerT = TypeVar("AnswerT", bound=Answer)


def laid_out(answer: AnswerT, layout: Layout) -> AnswerT:
    """The same answer, told the types of its columns. So are those within it, if it has any."""
    for each in answer, *(answer.values() if isinstance(answer, dict) else ()):
        each._layout = layout
    return answer
