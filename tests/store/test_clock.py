"""Windows go by Redis's clock, and no wrong or stepping clock drops a write unreported."""

import time

import pytest

from app.store import Receipt, Spec
from sketch import UpdateError, WindowedSketch
from sketch.client import Client, RefusedError
from sketch.windows import Window
from tests.store.steps import BRISK, SETTINGS, fold, send, until
from tests.support.clock import FakeClock
from tests.support.redis import RedisCluster, RedisServer
from tests.support.service import Service

pytestmark = pytest.mark.anyio

HOUR = 3600
MINUTES = Window("1m", 60)


@pytest.fixture
def clock(tmp_path):
    return FakeClock(tmp_path / "clock")


async def totals(store):
    return {item.key: item.estimate for item in await store.query("s", lambda s: s.top(), "top")}


@pytest.mark.parametrize("error", [2 * HOUR, -2 * HOUR])
async def test_worker_s_own_clock_plays_no_part(server, store, worker, monkeypatch, error):
    await store.create("s", Spec(SETTINGS, 2, MINUTES))
    await store.create("events", Spec(SETTINGS, window=Window("1m", 60, "event")))
    await send(store, 1)
    other = WindowedSketch.of(SETTINGS, MINUTES)
    other.update(2)
    snapshot, now = other.to_bytes(), time.time()

    with monkeypatch.context() as wrong:
        wrong.setattr(time, "time_ns", lambda: int((time.time() + error) * 1e9))
        await store.merge("s", snapshot, False)
        assert await send(store, 3) == Receipt(1)
        await fold(server)
        assert await totals(store) == {1: 1, 2: 1, 3: 1}
        assert await send(store, 1, 1, now, name="events") == Receipt(1)
        with pytest.raises(UpdateError, match="future"):
            await send(store, 1, 1, now + HOUR, name="events")

    assert await send(store, 4) == Receipt(1)
    assert await totals(await worker()) == {1: 1, 2: 1, 3: 1, 4: 1}


@pytest.mark.long
def test_redis_shows_a_step_of_the_fake_clock_at_once(tmp_path, clock):
    with RedisServer(tmp_path / "stepping", env=clock.variables) as server:
        for hours in range(100):
            clock.set(hours * HOUR)
            assert round((server.client.time()[0] - time.time()) / HOUR) == hours


@pytest.mark.long
def test_service_with_a_fast_clock_wipes_nothing(tmp_path, server, clock):
    clock.set(2 * HOUR)
    with (
        Service(tmp_path / "good", redis_url=server.url) as good,
        Service(tmp_path / "fast", redis_url=server.url, env=clock.variables) as fast,
        Client(good.url, trust_env=False) as to_good,
        Client(fast.url, trust_env=False) as to_fast,
    ):
        to_good.create("s", window={"pane": "1m", "keep": 60})
        for key, client in enumerate([to_good, to_fast, to_good]):
            client.update("s", key)
        for client in to_good, to_fast:
            assert sorted(item.key for item in client.top("s")) == [0, 1, 2]

        to_good.create("events", window={"pane": "1m", "keep": 60, "clock": "event"})
        with pytest.raises(RefusedError, match="future"):
            to_fast.update("events", 1, times=time.time() + HOUR)
        rows = f"key,time\n1,{time.time() + HOUR:.0f}\n2,{time.time():.0f}\n"
        reply = fast.http.post("/v1/sketches/events/updates?skip_bad=true", content=rows)
        assert reply.json() == {"accepted": 1, "skipped": 1, "late": 0}


@pytest.mark.long
@pytest.mark.parametrize("shards", [1, 3])
@pytest.mark.parametrize("meanwhile", ["query", "write", "upkeep"])
async def test_writes_count_after_redis_s_clock_steps_and_returns(
    tmp_path, worker, clock, meanwhile, shards
):
    with RedisServer(tmp_path / "stepping", env=clock.variables) as server:
        store = await worker(server.url)
        await store.create("s", Spec(SETTINGS, shards, MINUTES))
        await send(store, 1)
        await fold(server)

        clock.set(2 * HOUR)
        assert await totals(store) == {}
        if meanwhile == "write":
            assert await send(store, 2) == Receipt(1)
        elif meanwhile == "upkeep":
            await worker(server.url, **BRISK)
            await until(lambda: set(map(server.client.hlen, server.client.keys("*:pieces"))) == {1})
        clock.set(0)

        for _ in range(shards):
            assert await send(store, 3) == Receipt(1)
        expected = {"query": {1: 1}, "write": {2: 1}, "upkeep": {}}[meanwhile] | {3: shards}
        assert await totals(store) == expected
        await fold(server)
        assert await totals(await worker(server.url)) == expected


@pytest.mark.long
async def test_cluster_whose_nodes_disagree_keeps_every_write(tmp_path, worker):
    cluster = RedisCluster(tmp_path, replicas=0)
    clocks = [FakeClock(tmp_path / f"clock{index}") for index in range(3)]
    for node, clock, error in zip(cluster.nodes, clocks, [0, 2 * HOUR, -2 * HOUR], strict=True):
        node.env = clock.variables
        clock.set(error)
    with cluster:
        store = await worker(cluster.url, **BRISK)
        await store.create("s", Spec(SETTINGS, 3, MINUTES))
        for _ in range(6):
            assert await send(store, 7) == Receipt(1)
        logs = [(node.client, node.client.keys("*:log")[0]) for node in cluster.nodes]
        await until(lambda: not any(client.xlen(log) for client, log in logs))
        assert await totals(store) == await totals(await worker(cluster.url)) == {7: 6}
