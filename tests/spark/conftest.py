"""One Spark for all these tests, with two executors in processes of their own.

`make test-spark` runs them. Without pyspark or Java they fail.
"""

import pytest

from tests.support.spark import two_executors

MAX_RESULT_BYTES = 2 * 2**20
_QUICK_START = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    settings = {
        "spark.driver.maxResultSize": str(MAX_RESULT_BYTES),
        "spark.driver.extraJavaOptions": _QUICK_START,
        "spark.executor.extraJavaOptions": _QUICK_START,
    }
    with two_executors(tmp_path_factory.mktemp("spark"), settings) as session:
        yield session
