"""Short fault runs through real services; `python -m benchmarks.faults` does long ones."""

import pytest

from tests.support.faults import failovers, network, processes
from tests.support.faults.deployments import Bundled, Cluster, OneRedis
from tests.support.faults.run import run

EVERYWHERE = [processes.kill_worker, processes.kill_service, network.cut_client_reply]
OWN = {
    Bundled: [processes.kill_redis, processes.kill_everything],
    OneRedis: [processes.kill_redis, network.cut_redis_reply],
    Cluster: [failovers.migrate_slot, failovers.kill_primary],
}


@pytest.mark.long
@pytest.mark.timeout(400)
@pytest.mark.parametrize("deployment", OWN)
def test_faults_leave_exactly_the_acknowledged_updates(tmp_path, deployment):
    outcome = run(deployment, dict.fromkeys(EVERYWHERE + OWN[deployment], 1), tmp_path)
    assert outcome.faults.total() == 5
    assert outcome.retries > 0
