"""Creating, listing and deleting, by several workers and through crashes."""

import asyncio
from collections import Counter
from dataclasses import replace

import pytest
from redis.crc import key_slot

from app.store import Description, Spec
from app.store.errors import (
    ConflictError,
    InvalidNameError,
    LimitError,
    UnavailableError,
    UnknownSketchError,
)
from app.store.redis.keys import prefix, shard_keys
from sketch import SettingsError
from sketch.settings import Settings
from sketch.windows import Window
from tests.store.steps import BRISK, SETTINGS, SPEC, fails, fold, held, local, send, until
from tests.support.proxy import Proxy

pytestmark = pytest.mark.anyio

CATALOG_ALONE = [b"topsketch:catalog"]


async def test_creating_again_is_harmless_unless_settings_differ(store):
    spec = Spec(replace(SETTINGS, seed=2**64 - 1, universe=2**64), 2, Window("1h", 3))
    assert await store.create("s", spec)
    await send(store, [1, 2])
    assert not await store.create("s", spec)
    with pytest.raises(ConflictError, match="shards 2, not 1"):
        await store.create("s", replace(spec, shards=1))
    assert await store.describe("s") == Description("s", spec, 2)


async def test_one_of_many_racing_creators_wins(server, worker):
    stores = [await worker() for _ in range(5)]
    assert sum(await asyncio.gather(*(store.create("s", SPEC) for store in stores))) == 1
    assert len(server.client.keys("*:head")) == 1


async def test_deleting_frees_every_key(server, store):
    await store.create("s", Spec(SETTINGS, shards=3))
    await send(store, [1], key="k")
    await fold(server)
    await store.delete("s")
    assert server.client.keys() == CATALOG_ALONE
    assert await store.names() == []
    for step in store.delete("s"), store.describe("s"), held(store), send(store, 1):
        assert await fails(step, UnknownSketchError)


async def test_recreated_name_never_meets_old_state(store, worker):
    writer, reader, bystander = await worker(), await worker(), await worker()
    await store.create("s", SPEC)
    await send(writer, 7, key="k")
    assert await held(reader) == await held(bystander) == local((7, 1))
    await store.delete("s")
    assert await fails(held(bystander), UnknownSketchError)

    text = Settings(k=2, key_type="text")
    await store.create("s", Spec(text))
    assert not (await send(writer, "seven", key="k")).replayed
    assert await held(reader) == local(("seven", 1), settings=text)


@pytest.mark.parametrize("last_step", [b'"creating"', b'"checkpoint"', b"HSET\r"])
async def test_crashed_creation_leaves_nothing(server, worker, last_step):
    with Proxy(server.port) as proxy:
        crashing = await worker(f"redis://127.0.0.1:{proxy.port}")
        await crashing.create("warm-up", SPEC)
        await crashing.delete("warm-up")
        proxy.cut_next(last_step)
        assert await fails(crashing.create("s", Spec(SETTINGS, 2)), UnavailableError)
    store = await worker(**BRISK)
    assert await store.names() == []
    assert await fails(send(store, 1), UnknownSketchError)
    await until(lambda: server.client.hlen(CATALOG_ALONE[0]) == 1)
    assert server.client.keys() == CATALOG_ALONE


async def test_crashed_creation_does_not_hold_the_name(server, worker):
    with Proxy(server.port) as proxy:
        proxy.cut_next(b"HSET\r")
        crashing = await worker(f"redis://127.0.0.1:{proxy.port}")
        assert await fails(crashing.create("s", Spec(SETTINGS, 2)), UnavailableError)
    store = await worker(timeout_seconds=2)
    assert await store.create("s", SPEC)
    assert len(server.client.keys("*:head")) == 1


@pytest.mark.parametrize("last_step", [b'"deleting"', b"UNLINK", b"HDEL\r"])
async def test_crashed_deletion_is_finished_by_another_worker(server, worker, last_step):
    with Proxy(server.port) as proxy:
        crashing = await worker(f"redis://127.0.0.1:{proxy.port}")
        await crashing.create("s", Spec(SETTINGS, 2))
        proxy.cut_next(last_step)
        assert await fails(crashing.delete("s"), UnavailableError)
    store = await worker(**BRISK)
    assert await store.names() == []
    await until(lambda: server.client.hlen(CATALOG_ALONE[0]) == 1)
    assert server.client.keys() == CATALOG_ALONE


async def test_limits_on_number_and_size(server, worker):
    store = await worker(max_sketches=2, max_sketch_bytes=2**20, max_window_bytes=2**22)
    with pytest.raises(LimitError, match="limit is 1 MiB"):
        await store.create("big", Spec(Settings(k=100)))
    with pytest.raises(LimitError, match="limit is 4 MiB"):
        await store.create("long", Spec(SETTINGS, window=Window(keep=1000)))
    assert await store.create("a", SPEC) and await store.create("b", SPEC)
    with pytest.raises(LimitError, match="2 sketches"):
        await store.create("c", SPEC)
    assert not await store.create("b", SPEC)
    await store.delete("a")
    assert await store.create("c", SPEC)
    assert await store.names() == ["b", "c"]


async def test_names_cannot_reach_other_keys_or_choose_a_slot(server, store):
    for name in "", "a:b", "{a}", "a*", "a b", "a\n", "é", "..", ":epoch", "x" * 129:
        for step in store.create(name, SPEC), store.delete(name), held(store, name):
            assert await fails(step, InvalidNameError)
    assert server.client.keys() == []


@pytest.mark.parametrize("shards", [0, 257, True, 1.0, "2"])
def test_bad_shard_count_is_refused(shards):
    with pytest.raises(SettingsError, match="shards"):
        Spec(SETTINGS, shards)


def test_every_slot_has_its_tag():
    assert all(key_slot(prefix(slot).encode()) == slot for slot in range(16384))


@pytest.mark.parametrize("primaries", [3, 4, 10])
def test_shards_land_evenly_on_primaries(primaries):
    for name in "a", "orders", "page.views":
        shards = [shard_keys(name, "g", index, 2 * primaries) for index in range(2 * primaries)]
        slots = [{key_slot(key.encode()) for key in keys} for keys in shards]
        assert Counter(slot * primaries // 16384 for [slot] in slots) == dict.fromkeys(
            range(primaries), 2
        )
