"""A worker's cache: what it saves, what bounds it, and whom a slow query can hold up."""

import asyncio
import gc
import threading
import weakref

import pytest

from app.store import Spec
from tests.store.steps import (
    SETTINGS,
    SPEC,
    batches,
    fold,
    held,
    key_of,
    local,
    send,
    send_patiently,
    until,
)

pytestmark = pytest.mark.anyio


def calls(server, command):
    return server.client.info("commandstats").get(f"cmdstat_{command}", {"calls": 0})["calls"]


async def test_unchanged_sketch_is_answered_from_memory_in_one_round_trip(server, store, worker):
    await store.create("s", SPEC)
    await send(store, 7)
    first = await store.query("s", lambda sketch: sketch.top(), "top")
    await fold(server)
    server.client.config_resetstat()
    again = await asyncio.gather(*(store.query("s", pytest.fail, "top") for _ in range(50)))
    assert all(answer is first for answer in again)
    assert calls(server, "evalsha") == 1

    await send(await worker(), 7)
    assert (await store.query("s", lambda sketch: sketch.top(), "top"))[0].estimate == 2


async def test_query_on_many_shards_reads_only_what_is_new(server, store, worker):
    await store.create("s", Spec(SETTINGS, shards=8))
    sent = batches(9, 100)
    for batch in sent[:8]:
        await send(store, *batch)
    await fold(server)
    await held(store)
    await send(await worker(), *sent[8])
    server.client.config_resetstat()
    assert await held(store) == local(*sent)
    assert (calls(server, "hget"), calls(server, "xrange")) == (0, 1)


async def test_long_log_is_read_in_bounded_pages(server, store, worker):
    await store.create("s", SPEC)
    server.client.hset(key_of(server, "head"), mapping={"lease_holder": "x", "lease_until": 2**50})
    sent = batches(40, 50_000)
    for batch in sent:
        await send(store, *batch)
    server.client.config_resetstat()
    assert await held(await worker()) == local(*sent)
    assert calls(server, "xrange") >= 10


@pytest.mark.parametrize(("writers", "reads"), [("aaaa", 0), ("abaa", 1), ("aaab", 1)])
async def test_worker_reads_back_only_up_to_the_last_write_of_another(
    server, worker, writers, reads
):
    stores, sent = {"a": await worker(), "b": await worker()}, batches(4, 100)
    await stores["a"].create("s", SPEC)
    for writer, batch in zip(writers, sent, strict=True):
        await send(stores[writer], *batch)
    server.client.config_resetstat()
    assert await held(stores["a"]) == local(*sent)
    assert calls(server, "xrange") == reads


async def test_own_large_write_is_not_read_back_and_its_pieces_are_freed(server, store):
    [batch] = batches(1, 250_000)
    await store.create("s", SPEC)
    head, pieces = key_of(server, "head"), key_of(server, "pieces")
    server.client.hset(head, mapping={"lease_holder": "x", "lease_until": 2**50})
    await send(store, *batch)
    staged = set(server.client.hkeys(pieces)) - {b"manifest", b""}
    server.client.config_resetstat()
    assert await held(store) == local(batch)
    assert len(staged) > 1
    assert calls(server, "xrange") == 0

    async def are_freed():
        await send(store, 7)  # The log is long, so a write starts a fold.
        return staged.isdisjoint(server.client.hkeys(pieces))

    server.client.hdel(head, "lease_holder", "lease_until")
    await until(are_freed)


async def test_own_writes_beyond_the_room_for_them_are_read_back(server, worker):
    store, sent = await worker(cache_bytes=2**17), batches(9, 1000)
    await store.create("s", SPEC)
    for batch in sent:
        await send(store, *batch)
    server.client.config_resetstat()
    assert await held(store) == local(*sent)
    assert calls(server, "xrange") == 1


async def test_cache_keeps_to_its_size(worker):
    store = await worker(cache_bytes=2.5 * local().nbytes)
    cached = []
    for n, name in enumerate("abcde"):
        await store.create(name, SPEC)
        await send(store, n, name=name)
        cached.append(await store.query(name, weakref.ref))
    gc.collect()
    assert [sketch() is not None for sketch in cached] == [False, False, False, True, True]
    assert await held(store, "a") == local((0, 1))


async def test_slow_query_holds_up_neither_writes_nor_other_sketches(store):
    await store.create("s", SPEC)
    await store.create("other", SPEC)
    started, released = threading.Event(), threading.Event()

    def slow(sketch):
        started.set()
        assert released.wait(60)
        return sketch.copy()

    queries = [asyncio.create_task(store.query("s", slow)) for _ in range(50)]
    await asyncio.to_thread(started.wait)
    await send(store, *batches(1, 1000)[0])
    await send(store, 7, name="other")
    assert await held(store, "other") == local((7, 1))
    released.set()
    assert local() in await asyncio.gather(*queries)


async def test_cancelled_query_keeps_its_sketch_until_its_thread_ends(store):
    await store.create("s", SPEC)
    started, released, seen = threading.Event(), threading.Event(), []

    def slow(sketch):
        started.set()
        released.wait(60)
        seen.append(sketch.copy())

    abandoned = asyncio.create_task(store.query("s", slow))
    await asyncio.to_thread(started.wait)
    abandoned.cancel()
    await send(store, 7)
    later = asyncio.create_task(held(store))
    await asyncio.wait([later], timeout=0.2)
    released.set()
    assert await later == local((7, 1))
    assert seen == [local()]


async def test_queries_racing_with_writes_and_checkpoints_miss_nothing(worker):
    stores = [await worker(max_backlog_bytes=8000, cache_bytes=0) for _ in range(3)]
    await stores[0].create("s", Spec(SETTINGS, shards=2))
    acknowledged = 0

    async def write(store):
        nonlocal acknowledged
        for _ in range(60):
            await send_patiently(store, 7)
            acknowledged += 1

    async def read(store):
        while (floor := acknowledged) < 180:
            [item] = await store.query("s", lambda sketch: sketch.estimate([7]), "7")
            assert floor <= item.estimate <= acknowledged + 3

    await asyncio.gather(*map(write, stores), *map(read, stores))
