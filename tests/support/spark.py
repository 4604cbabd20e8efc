"""A real Spark cluster on the loopback address."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

from pyspark.sql import SparkSession


@contextmanager
def two_executors(
    folder: Path, settings: Mapping[str, str] | None = None
) -> Iterator[SparkSession]:
    variables = {
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_LOCAL_DIRS": str(folder),
        "PYSPARK_PYTHON": sys.executable,
    }
    options = {
        "spark.master": "local-cluster[2,1,1024]",
        "spark.cores.max": "2",
        "spark.scheduler.minRegisteredResourcesRatio": "1",
        "spark.scheduler.maxRegisteredResourcesWaitingTime": "200s",
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.warehouse.dir": str(folder),
        **(settings or {}),
    }
    with patch.dict(os.environ, variables):
        session = SparkSession.builder.config(map=options).getOrCreate()
    try:
        yield session
    finally:
        session.stop()
