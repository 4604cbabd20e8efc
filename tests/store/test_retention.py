"""A window of several tiers in the store, and the loading of only the panes that are needed."""

from functools import partial

import numpy as np
import pytest

from app.store import Receipt, Spec, StoreConfig
from app.store.errors import LimitError
from app.store.limits import check_spec
from app.store.redis.shard import Shard
from sketch import WindowedSketch
from sketch.settings import Settings
from sketch.windows import Window
from tests.store.steps import SETTINGS, fold, held, key_of, send, until

pytestmark = pytest.mark.anyio

MINUTE, HOUR, DAY = 60, 3600, 86_400
NOW = 19_000 * DAY + 10 * HOUR + 30 * MINUTE
WINDOW = Window(retention="10m:2h,1h:1d,1d:20d", clock="event")


@pytest.fixture
def fetched(monkeypatch):
    blobs, fetch = [], Shard.fetch
    monkeypatch.setattr(
        Shard, "fetch", lambda shard, blob: blobs.append(blob) or fetch(shard, blob)
    )
    return blobs


async def filled(server, store, shards=1):
    """Every pane has updates, and is in a checkpoint. Gives a local copy."""
    await store.create("s", Spec(SETTINGS, shards, WINDOW))
    expected, times = WindowedSketch.of(SETTINGS, WINDOW), NOW - 10 * MINUTE * np.arange(20 * 144)
    for turn in range(shards):
        expected.update(times % 997, 1, times)
        await send(store, times % 997, 1, times, key=str(turn))
    await fold(server)
    return expected


def range_of(**when):
    return partial(WindowedSketch.range, **when)


@pytest.mark.parametrize(("shards", "zone"), [(1, None), (3, "Asia/Kolkata")])
async def test_receipts_and_ranges_match_a_local_sketch(server, worker, shards, zone):
    window = Window(retention=WINDOW.retention, clock="event", zone=zone)
    stores = [await worker(), await worker()]
    await stores[0].create("s", Spec(SETTINGS, shards, window))
    rng, expected = np.random.default_rng(shards), WindowedSketch.of(SETTINGS, window)
    for turn in range(40):
        size = rng.choice([1, 30, 600])
        ages = (rng.random() ** 4 * 22 * DAY + rng.random(size) ** 4 * 22 * DAY).astype(int)
        batch = rng.integers(0, 999, size), rng.integers(-5, 6, size), NOW + turn * HOUR - ages
        late = expected.update(*batch)
        assert await send(stores[turn % 2], *batch) == Receipt(size - late, late)
        if turn % 9 == 0:
            await fold(server)
            stores[1] = await worker()
        ask = range_of(last=str(rng.choice(["10m", "3h", "2d", "9d"])))
        assert await stores[1].query("s", ask) == ask(expected)
    assert await held(stores[1]) == await held(await worker()) == expected


@pytest.mark.parametrize("shards", [1, 2])
async def test_a_new_worker_answers_for_the_last_hour_without_the_older_panes(
    server, store, worker, fetched, shards
):
    expected = await filled(server, store, shards)
    await send(store, 5, 9, NOW - 9 * DAY)  # The log has a late update for one of them.
    expected.update(5, 9, NOW - 9 * DAY)
    stored = sum(server.client.hlen(key) - 1 for key in server.client.keys("*:pieces"))
    fetched.clear()
    new, hour = await worker(), range_of(last="1h")
    assert await new.query("s", hour) == hour(expected)
    assert 0 < len(fetched) < stored / 3
    assert await new.query("s", range_of()) == expected.range()


async def test_a_checkpoint_loads_only_the_old_panes_that_changed(server, store, worker, fetched):
    expected = await filled(server, store)
    await send(store, 5, 9, NOW - 9 * DAY)
    expected.update(5, 9, NOW - 9 * DAY)
    fetched.clear()
    await worker(upkeep_seconds=0.02, checkpoint_seconds=0)  # Unlike `fold`, it does not scrub.
    await until(lambda: not server.client.xlen(key_of(server, "log")))
    assert len(set(fetched)) == 1 + 2 * len(WINDOW.tiers)
    assert await held(await worker()) == expected


async def test_a_log_that_fits_only_on_top_of_an_absent_pane_is_applied(server, store, worker):
    await store.create("s", Spec(SETTINGS, window=WINDOW))
    await send(store, [1, 2], [-(2**63 - 2**20), 1], [NOW - 9 * DAY, NOW])
    await fold(server)
    for _ in range(3):
        await send(store, 1, 2**62, NOW - 9 * DAY)
    new = await worker()
    assert [item.key for item in await new.query("s", lambda sketch: sketch.top(last="1h"))] == [2]


async def test_a_back_up_by_a_new_worker_holds_every_tier(server, store, worker):
    expected, new = await filled(server, store, 2), await worker()
    pieces = [piece async for piece in new.back_up()]
    await new.delete("s")

    async def again():
        for piece in pieces:
            yield piece

    await new.restore(again())
    await new.merge("s", expected.to_bytes(), subtract=False)
    assert await held(await worker()) == expected + expected


async def test_each_tier_lets_go_of_its_own_expired_panes(server, store):
    await filled(server, store)
    await send(store, 1, 1, NOW + 2 * DAY)
    await fold(server)
    # One new pane of each tier, 18 older days, and the manifest.
    assert server.client.hlen(key_of(server, "pieces")) == 3 + 18 + 1


async def test_a_pane_that_has_closed_is_saved_again_with_fewer_names(server, store):
    window = Window("1d", 9, "event")
    await store.create("s", Spec(Settings(k=2, key_type="text", memory="192KiB"), window=window))
    sizes = []
    for keys, day in ([f"{key:0200}" for key in range(6000)], 0), (["a"], 2):
        await send(store, keys, 1, NOW + day * DAY)
        await fold(server)
        sizes.append(sum(map(len, server.client.hvals(key_of(server, "pieces")))))
    assert sizes[1] < 600_000 and sizes[0] > 1_200_000


def test_the_limit_on_a_window_counts_the_panes_of_every_tier():
    spec = Spec(Settings(memory="4MiB"), window=Window(retention="1m:1d,1h:30d,1d:365d"))
    with pytest.raises(LimitError, match="2525 busy panes"):
        check_spec(spec, StoreConfig(""))
