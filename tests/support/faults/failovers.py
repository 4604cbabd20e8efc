"""Faults that move data to another Redis server."""

import time

from redis.crc import key_slot

from tests.support.faults.deployments import Cluster, HostName, WithSentinel


def move_host_name(deployment: HostName) -> None:
    """The host name moved to a promoted replica, with the old primary still up"""
    pair = deployment.pair
    deployment.aim()
    pair.promote()
    deployment.name.target = pair.primary.port
    # The old primary is left with no replica, so only a worker that leaves it can write again.
    pair.replica, deployment.spare = deployment.spare, pair.replica
    pair.join()


def order_failover(deployment: WithSentinel) -> None:
    """A failover ordered through Sentinel"""
    deployment.aim()
    deployment.sentinels.fail_over(kill=False)


def kill_primary(deployment: WithSentinel | Cluster) -> None:
    """`kill -9` of a primary, and failover"""
    if isinstance(deployment, Cluster):
        primary = deployment.cluster.owner(_busy_slot(deployment))
        deployment.aim()
        deployment.cluster.fail_over(primary)
    else:
        deployment.aim()
        deployment.sentinels.fail_over(kill=True)


def migrate_slot(deployment: Cluster) -> None:
    """A shard's slot migrated"""
    cluster, slot = deployment.cluster, _busy_slot(deployment)
    ends = cluster.begin_migration(slot)
    deployment.writers.await_progress(5)
    with deployment.writers.hurried():
        while cluster.move_key(slot, *ends):
            time.sleep(0.01)
    deployment.writers.await_progress(5)
    cluster.end_migration(slot, *ends)


def _busy_slot(deployment: Cluster) -> int:
    return int(deployment.rng.choice(sorted(key_slot(key) for _, key in deployment.heads())))
