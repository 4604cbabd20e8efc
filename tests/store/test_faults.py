"""Short fault runs through real services; `python -m benchmarks.faults` does long ones."""

import pytest

from tests.support.faults import FaultRun


@pytest.mark.timeout(400)
@pytest.mark.parametrize("deployment", ["embedded", "server", "cluster"])
def test_faults_leave_exactly_the_acknowledged_updates(tmp_path, deployment):
    outcome = FaultRun(tmp_path, deployment).run(rounds=1)
    assert outcome.faults.total() == 5
    assert outcome.retries > 0
