"""An acknowledged update is counted exactly once, by every worker."""

import asyncio
from dataclasses import replace

import numpy as np
import pytest

from app.store import Idempotency, Receipt, Spec
from app.store.errors import BacklogError, IdempotencyError, UnavailableError
from app.store.redis.formats import PIECE_BYTES
from sketch import CounterOverflowError, MismatchError, Sketch, SnapshotError, WindowedSketch
from sketch.settings import Settings
from tests.store.steps import (
    BRISK,
    SETTINGS,
    SPEC,
    batches,
    fails,
    fold,
    held,
    key_of,
    local,
    send,
    send_patiently,
    until,
)
from tests.support.proxy import Proxy

pytestmark = pytest.mark.anyio


@pytest.mark.parametrize("shards", [1, 3])
async def test_each_worker_reads_what_the_others_just_wrote(server, worker, shards):
    stores = [await worker(max_backlog_bytes=80_000) for _ in range(3)]
    await stores[0].create("s", Spec(SETTINGS, shards))
    expected = local()
    for turn, (keys, deltas) in enumerate(batches(45, 1000)):
        assert await send_patiently(stores[turn % 3], keys, deltas) == Receipt(1000)
        expected.update(keys, deltas)
        assert await held(stores[turn * 7 % 5 % 3]) == expected
    assert (await stores[1].describe("s")).updates == 45_000
    assert int(server.client.hget(key_of(server, "head"), "base_seq")) > 0
    assert await held(await worker()) == expected


async def test_concurrent_single_updates_share_a_log_entry(server, store):
    await store.create("s", SPEC)
    await store.spec("s")
    receipts = await asyncio.gather(*(send(store, n, n, key=f"k{n}") for n in range(200)))
    assert receipts == [Receipt(1)] * 200
    assert server.client.xlen(key_of(server, "log")) == 1
    assert await held(store) == local((range(200), range(200)))


async def test_text_keys_keep_their_names_through_a_checkpoint(server, store, worker):
    await store.create("s", Spec(Settings(k=2, key_type="text"), shards=2))
    await send(store, ["café", "", "café"], [2, -1, 3])
    await fold(server)
    await send(store, ["tea"], 4)
    top = await (await worker()).query("s", lambda sketch: sketch.top())
    assert [(item.key, item.estimate) for item in top] == [("café", 5), ("tea", 4), ("", -1)]


async def test_empty_batch_is_acknowledged(store):
    await store.create("s", SPEC)
    assert await send(store, []) == Receipt(0)
    assert await held(store) == local()


async def test_replay_on_any_worker_returns_the_first_receipt(server, store, worker):
    await store.create("s", Spec(SETTINGS, shards=5))
    other = await worker()
    for n in range(10):
        assert await send(store, [n, 7], key=f"k{n}") == Receipt(2)
    await fold(server)
    for n in range(10):
        assert await send(other, [n, 7], key=f"k{n}") == Receipt(2, replayed=True)
    assert await held(other) == local((range(10), 1), (7, 10))


async def test_replays_and_conflicts_in_one_group_are_settled_apart(store):
    await store.create("s", SPEC)
    await send(store, 1, key="old")
    await send(store, 2, key="taken")
    new, again, old, taken, bare = await asyncio.gather(
        send(store, 3, key="new"),
        send(store, 3, key="new"),
        send(store, 1, key="old"),
        send(store, 9, key="taken"),
        send(store, 4),
        return_exceptions=True,
    )
    assert (new, bare) == (Receipt(1), Receipt(1))
    assert again == old == Receipt(1, replayed=True)
    assert isinstance(taken, IdempotencyError)
    assert await held(store) == local(([1, 2, 3, 4], 1))


@pytest.mark.parametrize("key", [None, "k"])
async def test_write_whose_reply_is_lost_is_not_repeated(server, worker, key):
    with Proxy(server.port) as proxy:
        store = await worker(f"redis://127.0.0.1:{proxy.port}?retry_on_timeout=true")
        await store.create("s", SPEC)
        await send(store, 1)
        proxy.cut_next(b'"writes"')
        with pytest.raises(UnavailableError, match="may have landed") as caught:
            await send(store, 2, key=key)
        assert caught.value.uncertain
        if key:
            assert (await send(store, 2, key=key)).replayed
        assert await held(store) == local(([1, 2], 1))


async def test_idempotency_keys_are_capped_and_expire_without_traffic(server, worker):
    store = await worker(max_idempotency_keys=3000, idempotency_seconds=0.05)
    await store.create("s", SPEC)
    await asyncio.gather(*(send(store, 1, key=str(n)) for n in range(3000)))
    keyed, bare = await asyncio.gather(
        send(store, 1, key="one more"), send(store, 1), return_exceptions=True
    )
    assert isinstance(keyed, BacklogError) and bare == Receipt(1)
    assert (await send(store, 1, key="0")).replayed

    await worker(**BRISK)
    await until(lambda: server.client.zcard(key_of(server, "deadlines")) == 1)
    assert server.client.hlen(key_of(server, "receipts")) == 1
    assert await send(store, 1, key="one more") == Receipt(1)
    assert await held(store) == local((1, 3002))


async def test_each_idempotency_key_is_kept_for_the_time_it_was_promised(server, store, worker):
    await store.create("s", SPEC)
    await send(store, 1, key="lasting")
    forgetful = await worker(idempotency_seconds=0.05, **BRISK)
    await send(forgetful, 1, key="brief")
    await until(lambda: server.client.hlen(key_of(server, "receipts")) < 3)
    assert (await send(forgetful, 1, key="lasting")).replayed
    assert not (await send(store, 1, key="brief")).replayed


async def test_ticket_from_the_future_makes_no_other_stale(server, worker):
    store = await worker(idempotency_seconds=0.05, **BRISK)
    await store.create("s", SPEC)
    ticket = await store.ticket("s")
    await send(store, 1, key="fast", ticket=replace(ticket, time=ticket.time + 3_600_000))
    await send(store, 1, key="unticketed")
    await until(lambda: server.client.hlen(key_of(server, "receipts")) < 3)
    assert await send(store, 1, key="right", ticket=ticket) == Receipt(1)


async def test_merges_add_and_subtract_once(server, store, worker):
    await store.create("s", Spec(SETTINGS, shards=2))
    first, second = batches(2, 500)
    await send(store, *first)
    for _ in range(2):
        await store.merge("s", local(second).to_bytes(), False, Idempotency("a", b"a"))
    assert await held(store) == local(first, second)
    await fold(server)
    await store.merge("s", local(first).to_bytes(), True)
    assert await held(store) == await held(await worker()) == local(second)


async def test_unfit_snapshot_never_reaches_the_log(server, store):
    await store.create("s", SPEC)
    with pytest.raises(MismatchError, match="seed"):
        await store.merge("s", Sketch(**replace(SETTINGS, seed=1).as_dict()).to_bytes(), False)
    with pytest.raises(MismatchError, match="window"):
        await store.merge("s", WindowedSketch(**SETTINGS.as_dict()).to_bytes(), False)
    with pytest.raises(SnapshotError):
        await store.merge("s", local().to_bytes()[:-1], False)
    assert server.client.xlen(key_of(server, "log")) == 0


async def test_large_values_travel_in_pieces_that_are_freed(server, worker):
    server.client.config_set("proto-max-bulk-len", 2 * PIECE_BYTES)
    settings = Settings(k=100, memory="4MiB")
    store = await worker()
    await store.create("s", Spec(settings))
    rng = np.random.default_rng(0)
    batch = rng.integers(0, 2**63, 150_000), rng.integers(-(2**40), 2**40, 150_000)
    snapshot = local(batch, settings=settings).to_bytes()
    assert len(snapshot) > 2 * PIECE_BYTES
    for _ in range(2):
        await send(store, *batch, key="k")
    await store.merge("s", snapshot, False)
    expected = local(batch, batch, settings=settings)
    assert await held(await worker()) == expected

    await worker(**BRISK)
    pieces = -(-len(expected.to_bytes()) // PIECE_BYTES)
    await until(lambda: server.client.hlen(key_of(server, "pieces")) == 1 + pieces)
    assert server.client.xlen(key_of(server, "log")) == 0
    assert await held(await worker()) == expected


async def test_a_batch_that_redis_can_take_whole_is_not_cut_into_pieces(server, store, worker):
    server.client.config_set("proto-max-bulk-len", 2**20)  # The least that Redis allows.
    settings = Settings(k=100, memory="4MiB")
    await store.create("s", Spec(settings))
    pieces = server.client.hlen(key_of(server, "pieces"))
    batch = np.random.default_rng(0).integers(0, 2**63, 127_000), 1
    await send(store, *batch)
    assert server.client.hlen(key_of(server, "pieces")) == pieces
    assert await held(await worker()) == local(batch, settings=settings)


async def test_huge_deltas_that_cancel_are_accepted_for_ever(server, store, worker):
    await store.create("s", SPEC)
    stores = [store, await worker()]
    for turn in range(12):
        await send(stores[turn % 2], 7, 2**62)
        await send(stores[turn % 3 % 2], 7, -(2**62))
        if turn == 5:
            await fold(server)
    await send(store, 7, 2**63 - 1)
    assert await held(await worker()) == local((7, 2**63 - 1))


async def test_overflow_is_refused_alone_and_changes_nothing(server, store, worker):
    await store.create("s", SPEC)
    await send(store, 7, 2**62)
    await fold(server)
    before, refused, after = await asyncio.gather(
        send(store, 1), send(store, 7, 2**62, key="k"), send(store, 2), return_exceptions=True
    )
    assert before == after == Receipt(1)
    assert isinstance(refused, CounterOverflowError)
    with pytest.raises(CounterOverflowError):
        await store.merge("s", local((7, 2**62)).to_bytes(), False)
    assert await held(await worker()) == local(([7, 1, 2], [2**62, 1, 1]))
    assert await send(store, 3, key="k") == Receipt(1)


@pytest.mark.parametrize("shards", [1, 2])
async def test_racing_workers_cannot_overflow_together(server, worker, shards):
    stores = [await worker() for _ in range(4)]
    await stores[0].create("s", Spec(SETTINGS, shards))
    outcomes = await asyncio.gather(
        *(send(stores[n % 4], 7, 2**60, key=str(n)) for n in range(40)), return_exceptions=True
    )
    accepted = outcomes.count(Receipt(1))
    assert accepted == {1: 7, 2: 6}[shards]
    assert sum(isinstance(outcome, CounterOverflowError) for outcome in outcomes) == 40 - accepted
    assert await held(await worker()) == local((7, accepted * 2**60))


async def test_log_stays_bounded_with_no_queries(server, worker):
    store = await worker(max_backlog_bytes=100_000)
    await store.create("s", SPEC)
    sent = batches(100, 2000)
    for batch in sent:
        await send_patiently(store, *batch)
        assert server.client.xlen(key_of(server, "log")) <= 11
    assert await held(await worker()) == local(*sent)


async def test_full_backlog_is_refused_until_a_lost_lease_ends(server, worker):
    store = await worker(max_backlog_bytes=10_000)
    await store.create("s", SPEC)
    server.client.hset(key_of(server, "head"), mapping={"lease_holder": "x", "lease_until": 2**50})
    first, second = batches(2, 3000)
    await send(store, *first, key="first")
    waiting = [send(store, *second), *(store.merge("s", local().to_bytes(), False) for _ in "ab")]
    assert all(await asyncio.gather(*(fails(write, BacklogError) for write in waiting)))
    assert (await send(store, *first, key="first")).replayed
    assert await held(store) == local(first)

    server.client.hset(key_of(server, "head"), "lease_until", 1)
    await fold(server)
    await send(store, *second)
    assert await held(store) == local(first, second)
