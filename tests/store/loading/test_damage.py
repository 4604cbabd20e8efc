"""What Redis loses or alters is reported, never read as zero nor hidden by a cache."""

import asyncio
import re
import shutil

import pytest

from app.store import Receipt, Spec
from app.store.errors import DamagedError, UnknownSketchError
from app.store.redis.keys import CATALOG, ShardKeys
from tests.store.steps import (
    SETTINGS,
    SPEC,
    batches,
    fails,
    fold,
    held,
    key_of,
    local,
    send,
    until,
)

pytestmark = pytest.mark.anyio

FOLDED, LOGGED = batches(2, 100)


@pytest.fixture
async def warm(server, store):
    """A worker that has cached "s", which has both a checkpoint and a log."""
    await store.create("s", SPEC)
    await send(store, *FOLDED, key="folded")
    await fold(server)
    await send(store, *LOGGED)
    assert await store.query("s", lambda sketch: sketch.copy(), "memo") == local(FOLDED, LOGGED)
    return store


async def assert_refused(*stores):
    for store in stores:
        assert await fails(store.query("s", lambda sketch: sketch.copy(), "memo"), DamagedError)
        assert await fails(send(store, 1), DamagedError)
        assert await fails(store.sources("s"), DamagedError)


def flipped(data):
    return data[:-1] + bytes([data[-1] ^ 1])


def back_up(server):
    shutil.copytree(server.folder / "appendonlydir", server.folder / "backup")


def restore(server):
    server.kill()
    shutil.rmtree(server.folder / "appendonlydir")
    shutil.copytree(server.folder / "backup", server.folder / "appendonlydir")
    server.start()


@pytest.mark.parametrize("part", ShardKeys._fields)
async def test_evicted_or_overwritten_key_is_reported(server, warm, worker, part):
    key = key_of(server, part)
    server.client.delete(key)
    await assert_refused(warm, await worker())
    server.client.set(key, "something else")
    await assert_refused(warm, await worker())


@pytest.mark.parametrize("field", ["updates", "bound", "newest", "offset", "forgotten"])
async def test_altered_head_is_reported(server, warm, worker, field):
    server.client.hset(key_of(server, "head"), field, 12345)
    await assert_refused(warm, await worker())


async def test_trimmed_log_is_reported(server, warm, worker):
    server.client.xtrim(key_of(server, "log"), maxlen=0, approximate=False)
    await assert_refused(warm, await worker())


def corrupt_piece(server):
    pieces = key_of(server, "pieces")
    [field] = set(server.client.hkeys(pieces)) - {b"manifest"}
    server.client.hset(pieces, field, flipped(server.client.hget(pieces, field)))


def corrupt_manifest(server):
    pieces = key_of(server, "pieces")
    server.client.hset(pieces, "manifest", flipped(server.client.hget(pieces, "manifest")))


def corrupt_entry(server):
    log = key_of(server, "log")
    [(entry_id, fields)] = server.client.xrange(log)
    with server.client.pipeline() as both:
        both.delete(log).xadd(log, fields | {b"body": flipped(fields[b"body"])}, entry_id).execute()


@pytest.mark.parametrize("corrupt", [corrupt_piece, corrupt_manifest, corrupt_entry])
async def test_corruption_that_one_worker_reads_stops_all(server, warm, worker, corrupt):
    corrupt(server)
    await assert_refused(await worker(), warm)


@pytest.mark.parametrize("corrupt", [corrupt_piece, corrupt_entry])
async def test_corruption_is_found_behind_a_warm_cache(server, warm, worker, corrupt):
    scrubbing = await worker(scrub_seconds=0.02)
    await held(scrubbing)
    corrupt(server)
    await until(lambda: fails(held(scrubbing), DamagedError))
    await assert_refused(warm)


async def test_rollback_is_reported_until_the_operator_accepts_it(server, warm, worker):
    back_up(server)
    await send(warm, 7)
    await asyncio.to_thread(restore, server)
    await assert_refused(warm, await worker())

    damage = (await warm.describe("s")).damage
    server.client.hdel(*re.search(r"HDEL '(.*)' (\w+)", damage).groups())
    await send(warm, 8)
    assert await held(warm) == local(FOLDED, LOGGED, (8, 1))


async def test_rollback_is_noticed_after_its_numbers_were_reused(server, warm, worker):
    back_up(server)
    await send(warm, 7)
    await asyncio.to_thread(restore, server)
    unaware = await worker()
    for _ in range(3):
        await send(unaware, 7)
    await fold(server)
    await assert_refused(warm, unaware)


@pytest.mark.parametrize("later_writes", [0, 1, 2])
async def test_cache_drops_what_a_failover_may_rightly_lose(server, warm, worker, later_writes):
    reader = await worker(wait_replicas=1)
    back_up(server)
    await send(warm, 7)
    assert await held(reader) == local(FOLDED, LOGGED, (7, 1))
    await asyncio.to_thread(restore, server)
    writer = await worker()
    for _ in range(later_writes):
        await send(writer, 8)
    assert await held(reader) == local(FOLDED, LOGGED, (8, later_writes))


async def test_flush_is_told_from_deletion(server, warm):
    server.client.flushall()
    await assert_refused(warm)
    assert await warm.names() == ["s"]
    assert await warm.create("s", SPEC)
    assert await held(warm) == local()


async def test_deleting_a_flushed_sketch_ends_it_on_every_worker(server, warm, worker):
    other = await worker()
    await held(other)
    server.client.flushall()
    await assert_refused(other)
    await warm.delete("s")
    assert await fails(held(other), UnknownSketchError)
    assert await other.names() == []


async def test_overwritten_key_is_named(server, warm):
    server.client.set(CATALOG, "other data")
    with pytest.raises(DamagedError, match=CATALOG):
        await warm.names()


@pytest.mark.parametrize("harm", ["evicted", "corrupted"])
async def test_lost_record_cannot_split_a_sketch_in_two(server, warm, worker, harm):
    watchful = await worker(upkeep_seconds=0.02)
    await held(watchful)
    if harm == "evicted":
        server.client.delete(CATALOG)
    else:
        server.client.hset(CATALOG, "s", flipped(server.client.hget(CATALOG, "s")))
    cold = await worker()
    await assert_refused(cold)
    assert await fails(cold.create("s", SPEC), DamagedError)
    await until(lambda: fails(held(watchful), DamagedError))

    assert await watchful.names() == ["s"]
    assert (await cold.describe("s")).spec == SPEC
    await cold.delete("s")
    assert server.client.keys() == [CATALOG.encode()]
    assert await fails(held(cold), UnknownSketchError)


async def test_one_damaged_shard_stops_its_sketch_and_no_other(server, store):
    await store.create("s", Spec(SETTINGS, shards=3))
    await store.create("other", SPEC)
    server.client.delete(key_of(server, "head", shard=2))
    for _ in range(3):
        await assert_refused(store)
        assert await fails(send(store, 1), DamagedError)

    assert await send(store, 1, name="other") == Receipt(1)
    assert [(h.name, h.updates, h.damaged) for h in await store.health()] == [
        ("other", 1, False),
        ("s", 0, True),
    ]
    described = await store.describe("s")
    assert described.updates is None and "shard 2" in described.damage
    await store.delete("s")
    assert server.client.keys("*:s*") == []
