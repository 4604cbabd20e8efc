"""Every update given to a writer is counted once, or is accounted for."""

import asyncio
import enum
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from ipaddress import ip_address
from uuid import UUID

import httpx
import numpy as np
import pytest

from sketch import SettingsError, Sketch, SketchError
from sketch.client import AsyncClient, WriterCounts
from sketch.client.writer import outbox
from tests.sketch.client.fixtures import MAX_BODY_BYTES, WRITE_TOKEN
from tests.sketch.client.relay import CUT, DROP, PASS
from tests.sketch.client.test_faults import through
from tests.support.service import PATIENCE, eventually


class Drink(str, enum.Enum):  # noqa: UP042 - Its str() is not its value.
    TEA = "tea"


def local(keys, deltas=1, **settings):
    sketch = Sketch(**settings)
    sketch.update(keys, deltas)
    return sketch


def write(client, name, keys, deltas=None, **options):
    with client.writer(name, timeout=PATIENCE, **options) as writer:
        for key, delta in zip(keys, deltas or [1] * len(keys), strict=True):
            writer.update(key, delta)
    return writer.counts


@pytest.fixture
def one_batch(monkeypatch):
    """However slowly the test runs, nothing is sent before it flushes."""
    monkeypatch.setattr(outbox, "LINGER_SECONDS", PATIENCE)


@pytest.mark.parametrize(
    ("settings", "keys"),
    [
        ({}, [0, 2**64 - 1, "7", np.uint8(3)]),
        ({"key_type": "text"}, ["", ' a,"b"\n\0', "é🍵", b"caf\xc3\xa9", 7, np.str_("x")]),
        ({"key_type": "ipv4"}, ["192.0.2.1", ip_address("192.0.2.2")]),
        ({"key_type": "ipv6"}, ["192.0.2.1", ip_address("2001:db8::1")]),
        ({"key_type": "uuid"}, [UUID(int=5), str(UUID(int=6))]),
    ],
)
def test_keys_mean_what_they_do_in_the_library(client, name, settings, keys):
    client.create(name, **settings)

    assert write(client, name, keys) == WriterCounts(accepted=len(keys))
    assert client.snapshot(name) == local(keys, **settings)


def test_text_of_a_subclass_is_its_value(client, name):
    client.create(name, key_type="text")
    write(client, name, [Drink.TEA])

    assert [item.key for item in client.top(name)] == ["tea"]


def test_each_delta_is_rounded_as_the_library_would(client, name):
    deltas = [0.005, 0.005, 2.675, Decimal("-1.015"), "1e2", 2**53 + 1, np.float32(0.1), 1e-9]
    keys = [1, 1, 2, 3, 4, 5, 6, 7]
    client.create(name, decimals=2)

    write(client, name, keys, deltas)

    assert client.snapshot(name) == local(keys, deltas, decimals=2)


def test_threads_share_a_writer(client, name):
    client.create(name)
    keys = np.random.default_rng(0).integers(0, 500, (8, 4000))

    def count(some):
        for at, key in enumerate(some.tolist()):
            writer.update(key, key % 5 - 2)
            assert at % 1500 or writer.flush()

    with client.writer(name, timeout=PATIENCE) as writer, ThreadPoolExecutor(8) as pool:
        list(pool.map(count, keys))

    assert writer.counts == WriterCounts(accepted=keys.size)
    assert client.snapshot(name) == local(keys.ravel(), keys.ravel() % 5 - 2)


def test_a_lone_update_is_sent_without_a_flush(client, name):
    client.create(name)
    client.writer(name).update(7)

    eventually(lambda: client.describe(name).updates == 1)


@pytest.mark.usefixtures("one_batch")
def test_a_full_batch_is_sent_without_waiting(client, name):
    client.create(name)
    writer = client.writer(name, memory="4KiB")
    for _ in range(100):
        writer.update(7)

    assert 0 < eventually(lambda: writer.counts.accepted, PATIENCE / 2) < 100


@pytest.mark.parametrize(
    ("key", "delta", "reason"),
    [
        (None, 1, "a key is None"),
        (1.0, 1, "a key is of type float"),
        (True, 1, "a key is of type bool"),
        ("\ud800", 1, "surrogates"),
        (b"\xff", 1, "can't decode"),
        (10**5000, 1, ""),
        (10**1000, 1, "outside the universe"),
        ("tea", 1, '"tea" is not an integer'),
        (-1, 1, "outside the universe"),
        ("7" * 70_000, 1, "over the limit"),
        (3, [1], "a delta is of type list"),
        (3, float("nan"), "not a finite number"),
        (3, 0.5, "is fractional"),
        (3, 2**63 - 1, "would overflow"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) and value.isascii() else "",
)
def test_a_bad_update_costs_only_itself(client, name, caplog, key, delta, reason):
    client.create(name)
    client.update(name, [3])

    counts = write(client, name, [1, 2, key, 4], [1, 1, delta, 1])

    assert counts == WriterCounts(accepted=3, dropped=1)
    assert client.snapshot(name) == local([1, 2, 3, 4])
    [report] = caplog.messages
    assert report.startswith(f'1 of the updates for "{name}" were dropped: ')
    assert reason in report


@pytest.mark.usefixtures("one_batch")
def test_many_bad_keys_take_two_requests_and_one_report(client, relay, name, caplog):
    client.create(name)
    with through(relay) as other:
        counts = write(other, name, [5, "tea"] * 1000)

    assert counts == WriterCounts(accepted=1000, dropped=1000)
    assert (len(relay.writes), len(caplog.messages)) == (2, 1)


def test_a_batch_that_is_too_large_goes_in_parts(client, name):
    keys = [f"{n:01000}" for n in range(2 * MAX_BODY_BYTES // 1000)]
    client.create(name, key_type="text")

    assert write(client, name, keys) == WriterCounts(accepted=len(keys))
    assert client.snapshot(name) == local(keys, key_type="text")


@pytest.mark.usefixtures("one_batch")
@pytest.mark.parametrize("bad", [[], ["tea"]])
def test_lost_requests_and_replies_count_once(client, relay, name, bad):
    client.create(name)
    relay.cues = [CUT, PASS] * len(bad) + [DROP, 503, CUT]

    with through(relay, retries=0) as flaky:
        counts = write(flaky, name, [1, 2, *bad])

    assert counts == WriterCounts(accepted=2, dropped=len(bad))
    assert client.snapshot(name) == local([1, 2])


@pytest.mark.usefixtures("one_batch")
def test_a_batch_that_landed_is_not_counted_again_if_its_retry_is_found_bad(client, relay, name):
    """As when the retry meets a service with lower limits, or Redis's clock has stepped back."""
    client.create(name)
    relay.cues = [CUT, {"title": "Bad", "status": 422, "position": 1, "detail": "too long"}]

    with through(relay) as flaky:
        assert write(flaky, name, [1, 2]) == WriterCounts(uncertain=2)

    assert client.snapshot(name) == local([1, 2])


def test_an_update_is_kept_while_no_thread_can_be_started(client, name, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    client.create(name)
    with client.writer(name, timeout=PATIENCE) as writer:
        with monkeypatch.context() as exhausted:
            exhausted.setattr(threading.Thread, "start", refuse)
            writer.update(1)
        writer.update(2)

    assert writer.counts == WriterCounts(accepted=2)


def test_calls_go_on_while_the_service_hangs_and_the_newest_are_dropped(
    client, relay, name, caplog
):
    client.create(name)
    answer = threading.Event()
    relay.cues = [answer.wait]

    with through(relay) as slow, slow.writer(name, memory="2KiB", timeout=PATIENCE) as writer:
        for key in range(1000, 2000):
            writer.update(key)
        kept = writer.counts.pending
        answer.set()
        assert writer.flush()
        writer.update(5)

    assert kept == 2048 // len(f",1000,1,{time.time_ns() // 10**6}")
    assert writer.counts == WriterCounts(accepted=kept + 1, dropped=1000 - kept)
    assert client.snapshot(name) == local([*range(1000, 1000 + kept), 5])
    assert f"{1000 - kept} of the updates" in caplog.text
    assert "2 KiB were full" in caplog.text


@pytest.mark.usefixtures("one_batch")
def test_closing_gives_up_and_says_which_updates_are_in_doubt(client, relay, name, caplog):
    client.create(name)
    answer = threading.Event()
    relay.cues = [answer.wait]

    with through(relay) as slow:
        with slow.writer(name, timeout=0) as writer:
            writer.update(1)
            assert not writer.flush()
            eventually(lambda: relay.writes)
            writer.update(2)
            writer.update(3)
        answer.set()
        eventually(lambda: not any(name in each.name for each in threading.enumerate()))

    assert writer.counts == WriterCounts(dropped=2, uncertain=1)
    assert "may or may not have been counted" in caplog.text
    assert client.snapshot(name) == local([1])


def test_updates_are_dropped_while_the_sketch_is_deleted(client, name, caplog):
    client.create(name)
    with client.writer(name, timeout=PATIENCE) as writer:
        for key, step in enumerate([client.delete, client.create, client.describe]):
            writer.update(key)
            assert writer.flush()
            step(name)

    assert writer.counts == WriterCounts(accepted=2, dropped=1)
    assert client.snapshot(name) == local([2])
    assert "were dropped" in caplog.text


def test_a_doubtful_batch_is_not_sent_to_a_new_sketch(client, relay, name):
    client.create(name)
    relay.cues = [CUT, lambda: (client.delete(name), client.create(name))]

    with through(relay) as flaky:
        assert write(flaky, name, [1]) == WriterCounts(uncertain=1)

    assert client.describe(name).updates == 0


def test_an_event_clock_counts_a_delayed_update_at_the_time_of_its_call(client, relay, name):
    client.create(name, window={"pane": "100ms", "keep": 3000, "clock": "event"})
    relay.cues = [lambda: time.sleep(0.4)]

    with through(relay) as slow, slow.writer(name, timeout=PATIENCE) as writer:
        before = time.time()
        writer.update(7)
        after = time.time()

    assert client.estimate(name, [7], start=before, end=after + 0.001)[0].estimate == 1


def test_given_times_are_kept_and_late_or_future_ones_are_counted(client, name, caplog):
    client.create(name, window={"pane": "1h", "keep": 24, "clock": "event"})
    now = datetime.now(UTC)
    earlier = now - timedelta(hours=5)

    with client.writer(name, timeout=PATIENCE) as writer:
        writer.update(1)
        for moment in earlier, earlier.timestamp(), earlier.isoformat():
            writer.update(2, time=moment)
        writer.update(3, time=now - timedelta(days=2))
        writer.update(4, time=now + timedelta(days=2))

    assert writer.counts == WriterCounts(accepted=4, late=1, dropped=1)
    assert client.snapshot(name, end=now - timedelta(hours=3)) == local([2], 3)
    assert "came too late" in caplog.text


@pytest.mark.usefixtures("one_batch")
@pytest.mark.parametrize("window", [None, {"pane": "1h"}])
def test_a_given_time_needs_an_event_clock(client, relay, name, caplog, window):
    client.create(name, window=window)

    with through(relay) as other, other.writer(name, timeout=PATIENCE) as writer:
        for _ in range(100):
            writer.update(1)
            writer.update(2, time=time.time())

    assert writer.counts == WriterCounts(accepted=100, dropped=100)
    assert '"clock": "event"' in caplog.text
    assert len(relay.writes) == 3


def test_closing_the_client_closes_its_writers(client, relay, name):
    client.create(name)
    with through(relay) as other:
        writer = other.writer(name, timeout=PATIENCE)
        writer.update(7)

    assert client.snapshot(name) == local([7])
    with pytest.raises(SketchError, match="is closed"):
        writer.update(7)


@pytest.mark.parametrize(
    "options", [{"memory": "lots"}, {"memory": 0}, {"timeout": -1}, {"timeout": float("inf")}]
)
def test_bad_options_are_refused_at_once(client, options):
    with pytest.raises(SettingsError, match=next(iter(options))):
        client.writer("orders", **options)


def test_async_writer_takes_updates_from_tasks_and_threads(service, client, name):
    client.create(name)

    async def main():
        async with AsyncClient(service.url, token=WRITE_TOKEN, trust_env=False) as other:
            async with other.writer(name, timeout=PATIENCE) as writer:
                writer.update(1, 5)
                assert await writer.flush()
                assert (await other.describe(name)).updates == 1
                await asyncio.to_thread(writer.update, 2, -3)
            other.writer(name, timeout=PATIENCE).update(3)

    asyncio.run(main())

    assert client.snapshot(name) == local([1, 2, 3], [5, -3, 1])


def test_async_writer_refuses_a_transport_that_it_cannot_use(service):
    with pytest.raises(SketchError, match="transport"):
        AsyncClient(service.url, transport=httpx.AsyncHTTPTransport()).writer("orders")
