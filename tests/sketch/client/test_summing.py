"""A long update is summed before it is sent, and nothing but the size of its requests shows it."""

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pytest

from sketch import Sketch
from sketch.client import Client, Move, Receipt, RefusedError, UnreachableError
from sketch.client.summing import SUM_FROM
from tests.sketch.client.fixtures import WRITE_TOKEN
from tests.sketch.client.relay import CUT, PASS

RANDOM = np.random.default_rng(0)
KEYS, DELTAS = RANDOM.integers(0, 200, SUM_FROM), RANDOM.integers(-5, 9, SUM_FROM)
GROUPS = pa.array(["a", "b", "c"]).take(RANDOM.integers(0, 3, SUM_FROM))
SMALL = {"k": 5, "memory": "1MiB"}


def spelled(pattern):
    return pa.array([pattern.format(key) for key in range(200)]).take(KEYS)


@pytest.fixture
def watched(relay):
    with Client(relay.url, token=WRITE_TOKEN, trust_env=False, retries=0) as connected:
        yield connected


def sizes(relay):
    return [int(headers["content-length"]) for headers in relay.writes]


@pytest.mark.parametrize(
    ("settings", "keys", "deltas", "groups"),
    [
        ({}, KEYS, 1, None),
        ({}, spelled("{}"), DELTAS, None),
        ({"decimals": 1}, KEYS, DELTAS / 3, None),  # Each is rounded before it is added.
        ({"key_type": "text", "spell_bytes": 8}, spelled("é {}"), DELTAS, None),
        ({"key_type": "ipv4"}, spelled("192.0.2.{}"), -2, None),
        ({"key_type": "ipv6"}, spelled("2001:db8::{}"), DELTAS, None),
        ({"key_type": "text", "grouped": True}, spelled("{}"), DELTAS, GROUPS),
        ({"key_type": "ipv6", "grouped": True}, spelled("::{}"), DELTAS, GROUPS),
        ({"fields": ["a", "b"]}, pa.table({"a": KEYS, "b": GROUPS}), DELTAS, None),
        ({}, np.repeat(KEYS, 2), np.tile([3, -3], SUM_FROM), None),
    ],
)
def test_sums_count_as_their_updates_do(watched, relay, name, settings, keys, deltas, groups):
    local = Sketch(**SMALL, **settings)
    local.update(keys, deltas, groups=groups)
    watched.create(name, **SMALL, **settings)

    assert watched.update(name, keys, deltas, groups=groups) == Receipt(len(keys))

    [size] = sizes(relay)
    assert size < len(keys) / 2
    assert watched.describe(name).updates == len(keys)
    assert watched.snapshot(name) == local
    if "fields" not in settings:
        assert list(watched.top(name)) == list(local.top())


def test_sum_that_would_wrap_is_refused(client, name):
    client.create(name, **SMALL)

    with pytest.raises(RefusedError, match="overflow"):
        client.update(name, np.zeros(SUM_FROM, int), 2**64 // SUM_FROM)


@pytest.mark.parametrize(
    ("key_type", "bad"), [("integer", "tea"), ("text", "x" * (2**16 + 1))], ids=["ours", "theirs"]
)
def test_refusal_names_the_callers_position(client, name, key_type, bad):
    client.create(name, **SMALL, key_type=key_type)

    with pytest.raises(RefusedError) as refused:
        client.update(name, pa.array(["7"] * SUM_FROM + [bad]))

    assert refused.value.problem["position"] == SUM_FROM
    assert client.describe(name).updates == 0


def test_window_counts_every_update_that_arrives_and_every_late_one(client, name):
    client.create(name, **SMALL, window={"pane": "1d", "keep": 2})
    client.create(f"{name}-timed", **SMALL, window={"pane": "1s", "keep": 2, "clock": "event"})
    seconds = np.where(KEYS < 50, 10, 20)

    assert client.update(name, KEYS) == Receipt(SUM_FROM)
    receipt = client.update(f"{name}-timed", KEYS.astype("u1"), times=seconds)

    assert client.top(name).total == SUM_FROM
    assert receipt == Receipt((KEYS >= 50).sum(), (KEYS < 50).sum())


def test_move_goes_with_the_sums(watched, relay, name):
    watched.create(name, **SMALL)

    assert watched.update(name, KEYS, move=Move("log", None, "1")) == Receipt(SUM_FROM)

    assert watched.position(name, "log") == "1"
    assert sum(sizes(relay)) < SUM_FROM


def test_failure_between_summed_parts_leaves_the_first_updates(client, relay, name):
    keys, first = np.concatenate([KEYS + 200 * n for n in range(4)]), Sketch(**SMALL)
    first.update(keys[: 2 * SUM_FROM])
    client.create(name, **SMALL)
    relay.cues = [PASS, CUT]
    options = {"max_request_bytes": 5000, "retries": 0, "trust_env": False}

    with (
        Client(relay.url, token=WRITE_TOKEN, **options) as small,
        pytest.raises(UnreachableError) as failed,
    ):
        small.update(name, keys)

    assert (failed.value.receipt, failed.value.uncertain) == (Receipt(SUM_FROM), SUM_FROM)
    assert client.snapshot(name) == first


def test_repeated_call_counts_once_though_its_first_request_was_refused(watched, relay, name):
    keys = np.tile(KEYS, 3)  # These are too many for the service, but their sums would not be.
    watched.create(name, **SMALL)
    relay.cues = [408]

    with suppress(RefusedError):
        watched.update(name, keys, idempotency_key="load")
    assert watched.update(name, keys, idempotency_key="load") == Receipt(len(keys))

    assert watched.describe(name).updates == len(keys)


def test_update_that_fits_one_request_is_not_split_for_its_larger_sums(relay, name):
    keys = np.repeat(np.arange(SUM_FROM // 4, dtype=np.uint16), 4)
    options = {"max_request_bytes": keys.nbytes, "trust_env": False}

    with Client(relay.url, token=WRITE_TOKEN, **options) as small:
        small.create(name, **SMALL)
        assert small.update(name, keys) == Receipt(len(keys))

    assert len(relay.writes) == 1


@pytest.mark.parametrize(("limit", "requests"), [(20_000, 1), (5000, 4)])
def test_parts_are_cut_by_the_size_of_their_sums(relay, name, limit, requests):
    keys = np.concatenate([KEYS + 200 * n for n in range(4)])

    with Client(relay.url, token=WRITE_TOKEN, trust_env=False, max_request_bytes=limit) as small:
        small.create(name, **SMALL)
        assert small.update(name, keys) == Receipt(len(keys))

    assert len(relay.writes) == requests


def test_service_that_knows_no_sums_gets_the_updates_as_they_are(watched, relay, name):
    watched.create(name, **SMALL)
    relay.cues = [{"status": 422, "title": "'summed' is not a query parameter of this route"}]

    assert watched.update(name, KEYS) == Receipt(SUM_FROM)

    assert sizes(relay)[1] > KEYS.nbytes
    assert watched.top(name).total == SUM_FROM


def test_sums_that_may_have_landed_are_not_sent_again_in_full(client, relay, name):
    client.create(name, **SMALL)
    relay.cues = [CUT, 422]

    with (
        Client(relay.url, token=WRITE_TOKEN, trust_env=False) as flaky,
        pytest.raises(RefusedError) as refused,
    ):
        flaky.update(name, KEYS)

    assert refused.value.uncertain == client.describe(name).updates == SUM_FROM
