"""Windowed sketches shard, merge, persist and expire."""

import asyncio

import numpy as np
import pytest

from app.store import Receipt, Spec
from sketch import MismatchError, UpdateError, WindowedSketch
from sketch.settings import Settings
from sketch.windows import Window
from tests.store.steps import BRISK, SETTINGS, fold, held, key_of, send, until

pytestmark = pytest.mark.anyio

DAY = 86_400
START = 19_000 * DAY
DAYS = Window("1d", 5, "event")


def pieces(server, shard=0):
    return set(server.client.hkeys(key_of(server, "pieces", shard=shard))) - {b"manifest"}


@pytest.mark.parametrize("shards", [1, 3])
async def test_late_counts_and_panes_match_a_local_sketch(server, worker, shards):
    stores = [await worker(), await worker()]
    await stores[0].create("s", Spec(SETTINGS, shards, DAYS))
    rng, expected, accepted = np.random.default_rng(0), WindowedSketch.of(SETTINGS, DAYS), 0
    for turn in range(40):
        size = rng.choice([1, 30, 3000])
        times = START + DAY * (turn // 3 - rng.integers(0, 8) - rng.integers(0, 3, size))
        batch = rng.integers(0, 2**32, size), rng.integers(-5, 6, size), times
        late = expected.update(*batch)
        accepted += size - late
        assert await send(stores[turn % 2], *batch, key=str(turn)) == Receipt(size - late, late)
        assert await send(stores[0], *batch, key=str(turn)) == Receipt(size - late, late, True)
        if turn % 9 == 0:
            await fold(server)
        if turn % 4 == 0:
            assert await held(stores[1]) == expected
    cold = await held(await worker())
    assert (cold, cold.newest) == (expected, expected.newest)
    assert (await stores[0].describe("s")).updates == accepted


async def test_writes_of_one_group_move_the_clock_in_turn(store):
    await store.create("s", Spec(SETTINGS, window=DAYS))
    await store.spec("s")
    receipts = await asyncio.gather(*(send(store, 1, 1, START + DAY * day) for day in (0, 5, 0, 1)))
    assert [receipt.late for receipt in receipts] == [0, 0, 1, 0]


async def test_time_in_the_future_is_refused(store):
    await store.create("s", Spec(SETTINGS, window=DAYS))
    with pytest.raises(UpdateError, match="future"):
        await send(store, 1, 1, "2999-01-01")
    assert await send(store, 1, 1, START) == Receipt(1)


async def test_checkpoint_rewrites_only_the_panes_that_changed(server, store):
    await store.create("s", Spec(SETTINGS, window=DAYS))
    await send(store, [1, 2, 3], 1, [START, START + DAY, START + 2 * DAY])
    await fold(server)
    before = pieces(server)
    await send(store, 4, 1, START + DAY)
    await fold(server)
    assert len(before & pieces(server)) == 2
    assert len(pieces(server) - before) == 1


async def test_merge_goes_pane_by_pane_and_moves_the_clock(server, store, worker):
    await store.create("s", Spec(SETTINGS, 2, DAYS))
    ours, theirs = WindowedSketch.of(SETTINGS, DAYS), WindowedSketch.of(SETTINGS, DAYS)
    batch = [1, 2], 1, [START, START + 3 * DAY]
    ours.update(*batch)
    await send(store, *batch)
    await fold(server)
    theirs.update([3, 4], 1, [START + 3 * DAY, START + 6 * DAY])
    await store.merge("s", theirs.to_bytes(), True)
    for _ in range(2):
        assert await send(store, 5, 1, START + DAY) == Receipt(0, 1)
    await fold(server)
    assert await held(await worker()) == ours - theirs
    with pytest.raises(MismatchError, match="keep"):
        await store.merge(
            "s", WindowedSketch.of(SETTINGS, Window("1d", 6, "event")).to_bytes(), False
        )


async def test_panes_expire_in_redis_with_no_traffic(server, worker):
    store = await worker()
    await store.create("s", Spec(SETTINGS, window=Window("1s", 2)))

    async def folded_while_live():
        await send(store, 7)
        await fold(server)
        return pieces(server) and await store.query("s", lambda sketch: sketch.top(), "top")

    await until(folded_while_live)
    await worker(**BRISK)
    await until(lambda: not pieces(server))
    assert await store.query("s", lambda sketch: sketch.top(), "top") == []


async def test_one_shard_s_clock_frees_the_panes_of_another(server, worker):
    store = await worker()
    await store.create("s", Spec(SETTINGS, 2, DAYS))
    for _ in range(2):
        await send(store, 1, 1, START)
    await fold(server)
    assert [len(pieces(server, shard)) for shard in (0, 1)] == [1, 1]
    await send(store, 1, 1, START + 9 * DAY)
    await worker(**BRISK)
    await until(lambda: sorted(len(pieces(server, shard)) for shard in (0, 1)) == [0, 1])


@pytest.mark.parametrize("shards", [1, 2])
async def test_overtaken_worker_reloads_only_the_panes_that_changed(server, worker, shards):
    writer, reader = await worker(), await worker()
    await writer.create("s", Spec(SETTINGS, shards, DAYS))
    expected = WindowedSketch.of(SETTINGS, DAYS)

    async def write(key, days):
        batch = [key] * len(days), 1, [START + DAY * day for day in days]
        expected.update(*batch)
        await send(writer, *batch)

    for key in 1, 2:
        await write(key, range(5))
    await fold(server)
    await held(reader)
    await write(3, [4])
    await fold(server)
    await write(4, [1, 5])
    server.client.config_resetstat()
    assert await held(reader) == expected
    # Of each shard, the manifest twice and the one pane.
    assert server.client.info("commandstats")["cmdstat_hget"]["calls"] == 3 * shards


async def test_tail_that_only_fits_on_top_of_its_pane_is_applied(server, worker):
    writer, reader = await worker(), await worker()
    await writer.create("s", Spec(SETTINGS, window=DAYS))
    await send(writer, 7, -(2**62), START)
    await fold(server)
    await held(reader)
    await send(writer, 8, 1, START + DAY)
    await fold(server)
    for _ in range(2):
        await send(writer, 7, 2**62, START)
    assert (await held(reader)).top()[0].estimate == 2**62


@pytest.mark.parametrize("zone", ["America/New_York", "Pacific/Kiritimati"])
async def test_local_days_and_spelled_names_outlast_checkpoints_and_merges(server, worker, zone):
    settings = Settings(k=2, key_type="text", name_memory=0, spell_bytes=16)
    window, store = Window("1d", 5, "event", zone), await worker()
    await store.create("s", Spec(settings, 2, window))
    expected, gone = (WindowedSketch.of(settings, window) for _ in range(2))
    keys = np.array([f"account {n}" for n in range(20_000)])
    for hours in 0, 11, 23, 50, 75, 2, -40:
        batch = keys, 1, START + 3600 * hours - np.arange(len(keys))
        late = expected.update(*batch)
        assert await send(store, *batch) == Receipt(len(keys) - late, late)
        gone.update(keys[2:], 1, batch[2][2:])
        if hours % 2:
            await fold(server)
    await store.merge("s", gone.to_bytes(), True, None)
    await fold(server)

    restarted = await held(await worker())

    assert restarted == expected - gone
    assert restarted.newest == expected.newest
    for last in "1d", "5d":
        assert [item.key for item in restarted.top(last=last)] == ["account 0", "account 1"]
