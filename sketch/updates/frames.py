"""Data frames and Arrow tables, whose columns together make one key or one group."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sketch.errors import UpdateError
from sketch.updates import containers, texts


def column_names(values: Any) -> list[Any] | None:
    """Those of an Arrow table or a data frame, and None for anything else."""
    if isinstance(values, pa.Table | pa.RecordBatch):
        return list(values.schema.names)
    # The class is asked, since a pandas Series may have "columns" as a label in its index.
    if not hasattr(type(values), "columns"):
        return None
    if not hasattr(values, "__len__"):
        raise UpdateError("the data frame is lazy, so it has no rows yet; collect it first.")
    return list(values.columns)


def require_once(wanted: Iterable[Any], names: list[Any]) -> None:
    """Raise `UpdateError` if a frame with these column `names` has a wanted one twice."""
    for name in wanted:
        if names.count(name) > 1:
            raise UpdateError(
                f"the frame has two columns called {containers.quote(name)}; rename one of them."
            )


def as_column(values: Any, what: str) -> Any:
    """A frame as one column, and anything else as it is. `what` is "key" or "group".

    Several columns are joined as the command's `--key a,b` joins them. A row in which one of them
    is null is null.
    """
    names = column_names(values)
    if names is None:
        return values
    if not names:
        raise UpdateError(f"the frame of {what}s has no columns; select those of the {what}.")
    require_once(names, names)
    if len(names) == 1:
        return values[names[0]]
    if "delta" in names:
        raise UpdateError(
            f'every column of a frame is part of the {what}, but one is called "delta"; select '
            f"the {what}'s columns, and pass the deltas separately."
        )
    parts, missing = zip(
        *(texts.cast_column(values[name], f"column {containers.quote(name)}") for name in names),
        strict=True,
    )
    return pc.if_else(np.any(missing, axis=0), None, texts.joined(parts))
