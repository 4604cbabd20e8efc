"""A source moves with its batch or not at all, and only from where it is."""

import asyncio

import pytest

from app.store import Idempotency, Move, Receipt, Spec, Ticket
from app.store.errors import (
    InvalidMoveError,
    LimitError,
    PositionError,
    StaleError,
    UnknownSourceError,
)
from sketch import CounterOverflowError
from sketch.settings import Settings
from sketch.windows import Window
from tests.store.steps import BRISK, SETTINGS, SPEC, fails, fold, held, key_of, local, send, until

pytestmark = pytest.mark.anyio


async def positions(store):
    return {source: mark.position for source, mark in (await store.sources("s")).items()}


async def test_racing_readers_count_each_record_once(server, worker):
    stores = [await worker(), await worker()]
    await stores[0].create("s", Spec(SETTINGS, shards=3))

    async def read(store, source, stride):
        at = 0
        while at < 30:
            end = min(at + stride, 30)
            move = Move(source, str(at) if at else None, str(end))
            try:
                await send(store, list(range(at, end)), move=move)
                at = end
            except PositionError as refusal:
                at = int(refusal.stored)

    await asyncio.gather(*(read(stores[n % 2], s, n) for s in "abcd" for n in (2, 3, 4)))
    await fold(server)
    server.kill()
    server.start()

    cold = await worker()
    assert await held(cold) == local((list(range(30)), 4))
    assert await positions(cold) == dict.fromkeys("abcd", "30")


async def test_refused_write_leaves_its_source_and_its_group_alone(store):
    await store.create("s", SPEC)
    await send(store, 1, 2**62, move=Move("a", None, "1"))

    overflow, astray, sound = await asyncio.gather(
        send(store, 1, 2**62, move=Move("a", "1", "2")),
        send(store, 2, move=Move("b", "7", "8")),
        send(store, 3, move=Move("c", None, "1")),
        return_exceptions=True,
    )

    assert isinstance(overflow, CounterOverflowError)
    assert (astray.source, astray.stored, sound) == ("b", None, Receipt(1))
    assert await positions(store) == {"a": "1", "c": "1"}
    assert await held(store) == local(([1, 3], [2**62, 1]))


async def test_merge_and_subtraction_move_a_source_too(store):
    await store.create("s", Spec(SETTINGS, shards=2))
    copy, gone = local(([1, 2], 5)).to_bytes(), local((2, 5)).to_bytes()
    for snapshot, subtract, move in (copy, False, (None, "1")), (gone, True, ("1", "2")):
        await store.merge("s", snapshot, subtract, move=Move("t", *move))
        assert await fails(
            store.merge("s", snapshot, subtract, move=Move("t", *move)), PositionError
        )
    assert await held(store) == local((1, 5))


@pytest.mark.parametrize(
    "spec",
    [
        Spec(Settings(k=2, key_type="text")),
        Spec(Settings(k=2, key_type="uuid"), window=Window()),
        Spec(SETTINGS, 2, Window(clock="event")),
    ],
)
async def test_source_moves_with_no_updates(server, store, spec):
    await store.create("s", spec)
    before = await held(store)
    await store.move("s", Move("a", None, "1"))
    await store.move("s", Move("a", "1", "1", "idle", 0))
    assert await held(store) == before
    await fold(server)
    [mark] = (await store.sources("s")).values()
    assert (mark.position, mark.note, mark.lag, mark.lag_unit) == ("1", "idle", 0, "seconds")


async def test_updates_must_take_their_source_somewhere(store):
    await store.create("s", SPEC)
    await store.move("s", Move("a", None, "1"))
    stay = Move("a", "1", "1")
    assert await fails(send(store, 1, move=stay), InvalidMoveError)
    assert await fails(
        store.merge("s", local((1, 1)).to_bytes(), False, move=stay), InvalidMoveError
    )
    assert await held(store) == local()


async def test_sources_are_limited_until_one_is_removed(worker):
    store = await worker(max_sources=2)
    await store.create("s", SPEC)
    await store.spec("s")
    moves = [send(store, 1, move=Move(source, None, "1")) for source in "abc"]
    assert await asyncio.gather(*(fails(m, LimitError) for m in moves)) == [False, False, True]
    await send(store, 1, move=Move("b", "1", "2"))

    await store.move("s", Move("a", None, None))
    assert await fails(store.move("s", Move("a", None, None)), UnknownSourceError)
    await send(store, 1, move=Move("c", None, "1"))

    assert await positions(store) == {"b": "2", "c": "1"}
    assert await held(store) == local((1, 4))


async def test_ticket_that_outlived_its_record_removes_nothing_but_still_moves(server, worker):
    store = await worker(idempotency_seconds=0.05, **BRISK)
    await store.create("s", SPEC)
    await store.move("s", Move("a", None, "1"))
    ticket = await store.ticket("s")
    removal = Move("a", None, None), Idempotency("k", b""), ticket
    await store.move("s", *removal)
    await until(lambda: server.client.hlen(key_of(server, "receipts")) == 1)

    await store.move("s", Move("a", None, "1"), ticket=ticket)

    assert await fails(store.move("s", *removal), StaleError)
    other = Ticket("of another sketch", ticket.time)
    assert await fails(store.move("s", Move("a", "1", "2"), ticket=other), StaleError)
    assert await positions(store) == {"a": "1"}


async def restored(store):
    await store.restore(store.back_up(), replace=True)


DISTURBANCES = {
    "updates that cancel": lambda store: send(store, [1, 1], [5, -5]),
    "a merge": lambda store: store.merge("s", local((1, 5)).to_bytes(), subtract=False),
    "another source": lambda store: send(store, 1, move=Move("b", None, "1")),
}


@pytest.mark.parametrize("shards", [1, 3])
@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("disturbance", DISTURBANCES)
async def test_source_is_the_only_writer_until_anything_else_writes(
    store, disturbance, first, shards
):
    async def is_only_writer(step):
        await send(store, step, move=Move("a", str(step - 1) if step else None, str(step)))
        return (await store.sources("s")).is_only_writer("a")

    await store.create("s", Spec(SETTINGS, shards=shards))
    steps = iter(range(9))
    if not first:
        assert await is_only_writer(next(steps))
        await restored(store)
        assert await is_only_writer(next(steps))

    await DISTURBANCES[disturbance](store)
    assert not await is_only_writer(next(steps))
    if disturbance != "updates that cancel":  # A back-up keeps no trace of those.
        await restored(store)
        assert not await is_only_writer(next(steps))


@pytest.mark.parametrize("shards", [1, 3])
async def test_one_source_is_read_without_the_others(server, store, shards):
    def bytes_sent():
        return server.client.info("stats")["total_net_output_bytes"]

    await store.create("s", Spec(SETTINGS, shards=shards))
    moves = [Move(f"partition {number}", None, f"{number:500}") for number in range(100)]
    await asyncio.gather(*(store.move("s", move) for move in moves))

    before = bytes_sent()
    found = await store.sources("s", "partition 7")
    assert bytes_sent() - before < 25_000  # The positions alone have 50,000.
    assert found == {"partition 7": (await store.sources("s"))["partition 7"]}
    assert await store.sources("s", "partition 100") == {}
