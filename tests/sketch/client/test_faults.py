"""Whatever happens between the client and the service, an update is counted once."""

import asyncio
import socket
import time
from email.utils import formatdate
from types import SimpleNamespace

import numpy as np
import pytest

from sketch import Sketch, UpdateError
from sketch.client import (
    AsyncClient,
    BusyError,
    Client,
    Receipt,
    RefusedError,
    ServiceError,
    UnreachableError,
    drivers,
)
from tests.sketch.client.fixtures import MAX_BODY_BYTES, WRITE_TOKEN
from tests.sketch.client.relay import CUT, DROP, PASS


@pytest.fixture(autouse=True)
def pauses(monkeypatch):
    """The waits that the blocking client asks for, which are not waited."""
    asked = []
    monkeypatch.setattr(drivers, "time", SimpleNamespace(sleep=asked.append))
    return asked


def through(relay, kind=Client, **options):
    return kind(relay.url, token=WRITE_TOKEN, trust_env=False, **options)


def sketch_of(keys, deltas=1):
    local = Sketch()
    local.update(keys, deltas)
    return local


def test_reply_cut_after_the_write_is_counted_once(client, relay, name):
    client.create(name)
    relay.cues = [CUT, DROP, 503, 429, CUT]

    with through(relay) as flaky:
        assert flaky.update(name, [1, 2], [5, -3]) == Receipt(2)
        flaky.update(name, [1, 2], [5, -3])

    assert client.snapshot(name) == sketch_of([1, 2], [10, -6])
    assert len(set(relay.keys[:6])) == 1
    assert relay.keys[6] != relay.keys[0]


def test_async_merge_cut_after_the_write_is_counted_once(client, relay, name):
    async def merge():
        async with through(relay, AsyncClient) as flaky:
            await flaky.merge(name, sketch_of([7]))

    client.create(name)
    relay.cues = [CUT]

    asyncio.run(merge())

    assert len(relay.writes) == 2
    assert client.snapshot(name) == sketch_of([7])


def test_delete_whose_reply_was_cut_succeeds(client, relay, name):
    client.create(name)
    relay.cues = [CUT]

    with through(relay) as flaky:
        flaky.delete(name)

    assert name not in [each.name for each in client.list()]


def test_pauses_grow_until_the_retries_run_out(relay, name, pauses):
    relay.cues = [429] * 9

    with through(relay, retries=4) as flaky, pytest.raises(BusyError) as busy:
        flaky.update(name, [1])

    assert len(relay.writes) == 5
    assert pauses == sorted(pauses)
    assert pauses[-1] >= 4 * pauses[0] > 0
    assert (busy.value.status, busy.value.in_doubt, busy.value.uncertain) == (429, False, 0)


@pytest.mark.parametrize(
    ("header", "low", "high"),
    [
        (lambda: "7", 7, 8),
        (lambda: formatdate(time.time() + 50, usegmt=True), 9, 51),
        (lambda: "9" * 30, 60, 61),
        (lambda: "soon", 0, 1),
    ],
)
def test_retry_after_is_honoured_within_reason(client, relay, name, pauses, header, low, high):
    client.create(name)
    relay.cues, relay.retry_after = [503], header()

    with through(relay) as flaky:
        flaky.update(name, [1])

    assert low <= pauses[0] <= high


@pytest.mark.parametrize("status", [200, 302, 400, 500])
def test_answer_of_another_server_is_an_error_and_is_not_retried(relay, name, status):
    relay.cues = [status]

    with through(relay) as flaky, pytest.raises(ServiceError, match="check the URL"):
        flaky.update(name, [1])

    assert len(relay.writes) == 1


def test_refused_connection_leaves_nothing_in_doubt(pauses):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{closed.getsockname()[1]}"
        with Client(url, trust_env=False) as lonely, pytest.raises(UnreachableError) as failed:
            lonely.update("orders", [1])

    assert len(pauses) == 8
    assert url in str(failed.value)
    assert not failed.value.in_doubt


def test_update_too_large_for_the_service_goes_in_parts(client, name):
    keys = np.random.default_rng(0).integers(0, 2**63, MAX_BODY_BYTES // 3)
    client.create(name)

    assert client.update(name, keys) == Receipt(len(keys))
    assert client.snapshot(name) == sketch_of(keys)


def test_bad_update_in_a_late_part_stops_the_first(client, relay, name):
    client.create(name)

    with through(relay, max_request_bytes=100) as small, pytest.raises(UpdateError) as bad:
        small.update(name, [*range(99), -1])

    assert bad.value.position == 99
    assert relay.writes == []


def test_failure_between_parts_says_how_far_it_got_and_can_be_repeated(client, relay, name):
    keys = np.arange(100)
    client.create(name)
    relay.cues = [PASS, CUT]

    with through(relay, max_request_bytes=200, retries=0) as small:
        with pytest.raises(UnreachableError) as failed:
            small.update(name, keys, idempotency_key="load-1")
        assert (failed.value.receipt, failed.value.uncertain) == (Receipt(25), 25)
        assert client.snapshot(name) == sketch_of(keys[:50])

        assert small.update(name, keys, idempotency_key="load-1") == Receipt(100)

    assert client.snapshot(name) == sketch_of(keys)


@pytest.mark.parametrize("length", [195, 200])
def test_longest_keys_leave_room_for_the_parts(client, relay, name, length):
    client.create(name)

    with through(relay, max_request_bytes=200) as small:
        assert small.update(name, range(100), idempotency_key="k" * length) == Receipt(100)


def test_batch_that_may_have_landed_is_never_split(client, relay, name):
    client.create(name)
    relay.cues = [CUT, 413]

    with through(relay) as flaky, pytest.raises(RefusedError) as refused:
        flaky.update(name, [1, 2])

    assert refused.value.uncertain == 2
    assert client.snapshot(name) == sketch_of([1, 2])


def test_size_that_was_refused_is_not_tried_again(client, relay, name):
    client.create(name)
    relay.cues = [413, 413]

    with through(relay) as limited:
        assert limited.update(name, range(100), idempotency_key="k") == Receipt(100)

    assert relay.keys == ["k", "k:0+50", "k:0+25", "k:25+25", "k:50+25", "k:75+25"]
