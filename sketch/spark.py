"""The sketch of a Spark DataFrame, made by the executors.

Each partition is sketched from its Arrow batches, and the sketches are summed as a tree. Sums are
exact in any order, so the result does not depend on how the rows were partitioned.
"""

import re
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import pyarrow as pa

from sketch.core import Sketch
from sketch.errors import (
    CounterOverflowError,
    SettingsError,
    SketchError,
    SketchFullError,
    UpdateError,
)

try:
    from pyspark.errors import PythonException
    from pyspark.sql import Column, DataFrame, functions
except ModuleNotFoundError as missing:
    missing.add_note("sketch.spark needs the extra: pip install 'topsketch[spark]'")
    raise

__all__ = ["sketch_of"]

# The partitions that make a branch of the tree, and the most tasks that sum branches.
_FAN_IN = 16
# Spark's batches have 10,000 rows, and the sketch takes larger ones several times faster.
_GATHERED_BYTES = 8 * 2**20
_SNAPSHOTS = "snapshot binary"
_REFUSALS = {kind.__name__: kind for kind in (UpdateError, CounterOverflowError, SketchFullError)}
_REFUSAL = re.compile(rf"^sketch\.errors\.({'|'.join(_REFUSALS)}): (.*)", re.MULTILINE)


def sketch_of(
    frame: DataFrame,
    key: str | Column,
    delta: str | Column | None = None,
    *,
    groups: str | Column | None = None,
    **settings: Any,
) -> Sketch:
    """The `Sketch(**settings)` of all rows, equal to one that was updated with them locally.

    Args:
        frame: A batch DataFrame, or the micro-batch that `foreachBatch` is given.
        key: The column of keys, by name or as an expression.
        delta: The column of deltas. Without one, each row counts 1.
        groups: The column of groups, which makes the sketch `grouped`.
    """
    if groups is not None:
        settings = {"grouped": True, **settings}
    if bool(settings.get("grouped")) != (groups is not None):
        raise SettingsError("a sketch is grouped just if groups names a column; give that alone.")
    empty = Sketch(**settings)
    if frame.isStreaming:
        raise SketchError("a streaming DataFrame has no end; call sketch_of in its foreachBatch.")
    given = {"keys": key, "deltas": delta, "groups": groups}
    columns = {name: column for name, column in given.items() if column is not None}
    updates = frame.select(*columns.values()).toDF(*columns)
    parts = updates.mapInArrow(partial(_sketch_partition, settings), _SNAPSHOTS)
    try:
        roots = _summed(parts).collect()
    except PythonException as error:
        if refusal := _REFUSAL.search(str(error)):
            raise _REFUSALS[refusal[1]](refusal[2]) from None
        raise
    return Sketch.from_bytes(roots[0].snapshot) if roots else empty


def _summed(parts: DataFrame) -> DataFrame:
    """A tree of two levels, of which Spark's adaptive execution runs only the branches in use.

    Choosing the levels by the number of partitions would not do: counting them may run the frame.
    """
    # By partition and not in turn: a task that Spark runs again must feed the same parent.
    numbered = parts.withColumn("branch", functions.floor(functions.spark_partition_id() / _FAN_IN))
    branches = numbered.repartition("branch").drop("branch").coalesce(_FAN_IN)
    return branches.mapInArrow(_sum, _SNAPSHOTS).repartition(1).mapInArrow(_sum, _SNAPSHOTS)


def _sketch_partition(
    settings: dict[str, Any], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    sketch = None
    for table in _gathered(batches):
        if sketch is None:
            sketch = Sketch(**settings)
        try:
            sketch.update(**dict(zip(table.column_names, table.columns, strict=True)))
        except UpdateError as error:  # Its position, in one of Spark's batches, would mislead.
            raise UpdateError(error.reason) from None
    if sketch is not None:
        yield _row(sketch)


def _gathered(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    held: list[pa.RecordBatch] = []
    size = 0
    for batch in batches:
        held.append(batch)
        size += batch.nbytes
        if size >= _GATHERED_BYTES:
            yield pa.Table.from_batches(held)
            held, size = [], 0
    if held:
        yield pa.Table.from_batches(held)


def _sum(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    parts = (Sketch.from_bytes(cell.as_py()) for batch in batches for cell in batch["snapshot"])
    if (total := next(parts, None)) is not None:
        for part in parts:
            total += part
        yield _row(total)


def _row(sketch: Sketch) -> pa.RecordBatch:
    return pa.record_batch({"snapshot": [sketch.to_bytes()]})
