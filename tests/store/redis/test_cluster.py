"""The store on a real Redis Cluster."""

import asyncio
import os
import signal

import pytest
from redis.crc import key_slot

from app.store import Spec
from app.store.errors import UnavailableError
from tests.store.steps import SETTINGS, SPEC, batches, fails, held, local, send
from tests.support.redis import RedisCluster

pytestmark = pytest.mark.anyio


@pytest.fixture
def cluster(tmp_path):
    with RedisCluster(tmp_path, replicas=0) as running:
        yield running


async def test_shards_spread_over_the_primaries_and_follow_a_migration(cluster, worker):
    store = await worker(cluster.url)
    await store.create("s", Spec(SETTINGS, shards=3))
    heads = [node.client.keys("*:head") for node in cluster.nodes]
    assert [len(found) for found in heads] == [1, 1, 1]
    sent, slot = iter(batches(12, 100)), key_slot(heads[0][0])

    async def write_to_every_shard():
        for _ in range(3):
            await send(store, *next(sent))

    source, target = cluster.begin_migration(slot)
    await write_to_every_shard()
    while not target.command("CLUSTER", "COUNTKEYSINSLOT", slot) > 1:
        cluster.move_key(slot, source, target)
    split = asyncio.create_task(write_to_every_shard())
    assert not (await asyncio.wait([split], timeout=0.2))[0]
    while cluster.move_key(slot, source, target):
        pass
    await split
    await write_to_every_shard()
    cluster.end_migration(slot, source, target)
    await write_to_every_shard()
    assert await held(store) == await held(await worker(target.url)) == local(*batches(12, 100))
    assert len(target.client.keys("*:head")) == 2

    await store.delete("s")
    assert sum(node.client.dbsize() for node in cluster.nodes) == 1

    for node in cluster.nodes:
        node.command("ACL", "SETUSER", "blind", "on", ">x", "~*", "+@all", "-cluster")
    blind = await worker(cluster.url.replace("//", "//blind:x@"))
    with pytest.raises(UnavailableError, match=r"cluster\|slots"):
        await blind.ping()

    await store.ping()
    cluster.nodes[2].client.config_set("maxmemory", 1)
    assert await fails(store.ping(), UnavailableError)


@pytest.mark.long
async def test_redirected_write_waits_for_the_new_owners_replica(tmp_path, worker):
    with RedisCluster(tmp_path) as cluster:
        store = await worker(cluster.url, wait_replicas=1, timeout_seconds=2)
        await store.create("s", SPEC)
        await send(store, 1, key="first")
        [slot] = [key_slot(k) for node in cluster.primaries() for k in node.client.keys("*:head")]
        source, target = cluster.begin_migration(slot)
        while cluster.move_key(slot, source, target):
            pass
        await send(store, 2)
        os.kill(cluster.nodes[cluster.nodes.index(target) + 3].pid, signal.SIGSTOP)
        with pytest.raises(UnavailableError, match="replicas"):
            await send(store, 3)
