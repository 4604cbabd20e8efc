"""The sketch of a DataFrame has the counters of a local one."""

from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from pyspark.sql import functions

from sketch import SettingsError, Sketch, SketchError, UpdateError
from sketch.spark import sketch_of
from tests.spark.conftest import MAX_RESULT_BYTES
from tests.test_manual import ROOT, follow, read

pytestmark = pytest.mark.filterwarnings("ignore:PySpark does not yet fully support pandas")

SMALL = {"k": 10, "memory": "256KiB"}


def test_two_executors_and_many_partitions_give_the_local_sketch(spark, tmp_path):
    def note_executor(batches):
        (tmp_path / Path.cwd().name).touch()  # Each works in a folder named for its number.
        yield from batches

    ids = np.arange(400_000)
    local = Sketch(**SMALL)
    local.update(ids * ids % 100_003, ids % 7 - 2)
    frame = spark.range(len(ids), numPartitions=20).mapInArrow(note_executor, "id long")
    frame = frame.selectExpr("id * id % 100003 as user", "id % 7 - 2 as amount")

    assert sketch_of(frame, "user", "amount", **SMALL) == local
    assert {path.name for path in tmp_path.iterdir()} == {"0", "1"}


def test_a_few_partitions_take_only_two_more_tasks(spark):
    spark.sparkContext.setJobGroup("few", "")
    assert (
        sketch_of(spark.range(2_500_000, numPartitions=2), "id", **SMALL).top().total == 2_500_000
    )
    spark.sparkContext.setJobGroup("others", "")

    tracker = spark.sparkContext.statusTracker()
    jobs = map(tracker.getJobInfo, tracker.getJobIdsForGroup("few"))
    stages = {stage for job in jobs for stage in job.stageIds}
    assert 0 < sum(tracker.getStageInfo(stage).numCompletedTasks for stage in stages) <= 4


def test_the_driver_is_sent_one_sketch(spark):
    """Spark would fail a job that sent it three of these."""
    frame = spark.range(4 * 20_000, numPartitions=4)
    scattered = functions.shiftrightunsigned(functions.xxhash64("id"), 1)

    found = sketch_of(frame, scattered, functions.xxhash64("id", "id") % 2**46, memory="1MiB")

    assert len(found.to_bytes()) > MAX_RESULT_BYTES / 3


def test_text_keys_keep_their_names_and_decimals_are_exact(spark):
    rows = [("thé", Decimal("2.675")), ("jam", Decimal("1.1")), ("", Decimal(-3))]
    items, prices = zip(*rows * 3, strict=True)
    frame = spark.createDataFrame(pa.table({"an item": items, "price": prices}))

    found = sketch_of(frame, "an item", "price", key_type="text", decimals=2, **SMALL)

    assert [(i.key, i.estimate) for i in found.top()] == [("", -9), ("thé", 8.04), ("jam", 3.3)]


def test_without_a_delta_each_row_counts_one(spark):
    local = Sketch(**SMALL)
    local.update([0, 1, 0])

    assert sketch_of(spark.range(3, numPartitions=4), functions.col("id") % 2, **SMALL) == local


def test_no_rows_give_an_empty_sketch(spark):
    assert sketch_of(spark.range(0), "id", **SMALL) == Sketch(**SMALL)


def test_a_bad_row_raises_the_error_of_the_library(spark):
    frame = spark.range(3, numPartitions=1).selectExpr("nullif(id, 1) as id")

    with pytest.raises(UpdateError, match=r"^the key is missing \(null\)"):
        sketch_of(frame, "id", **SMALL)


def test_bad_arguments_are_refused_before_any_job(spark):
    with pytest.raises(SettingsError):
        sketch_of(spark.range(3), "id", k=0)
    with pytest.raises(SketchError, match="foreachBatch"):
        sketch_of(spark.readStream.format("rate").load(), "value")


@pytest.mark.usefixtures("spark")
def test_guide_works_as_written(tmp_path):
    follow(read(ROOT / "docs" / "guides" / "spark.md"), tmp_path)


def test_groups_give_the_local_grouped_sketch(spark):
    ids = np.arange(100_000)
    local = Sketch(grouped=True, **SMALL)
    local.update(ids // 2, groups=np.where(ids % 2, ids % 50, 0))  # Group 0 needs counters.
    frame = spark.range(len(ids), numPartitions=5)
    frame = frame.selectExpr("id div 2 as user", "if(id % 2 = 1, id % 50, 0) as shop")

    assert sketch_of(frame, "user", groups="shop", **SMALL) == local
    with pytest.raises(SettingsError, match="groups"):
        sketch_of(frame, "user", grouped=True)
