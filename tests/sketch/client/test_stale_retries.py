"""A retry that comes after its key was forgotten, or its sketch re-created, changes nothing."""

import time

import httpx
import pytest

from sketch.client import Client, ClientError, Receipt
from tests.sketch.client.relay import CUT, DROP, relay_to
from tests.sketch.client.test_faults import pauses, sketch_of, through  # noqa: F401
from tests.support.redis import RedisServer
from tests.support.service import Service, eventually


def recreate(client, name):
    if name in [each.name for each in client.list()]:
        client.delete(name)
    client.create(name)
    client.update(name, [9])


def test_retried_delete_spares_a_sketch_created_meanwhile(client, relay, name):
    client.create(name)
    relay.cues = [CUT, lambda: recreate(client, name)]

    with through(relay) as flaky:
        flaky.delete(name)

    assert client.snapshot(name) == sketch_of([9])


@pytest.mark.parametrize("verb", ["update", "merge", "subtract"])
def test_retried_write_spares_a_sketch_created_meanwhile(client, relay, name, verb):
    client.create(name)
    relay.cues = [CUT, lambda: recreate(client, name)]

    with through(relay) as flaky, pytest.raises(ClientError, match="may have been") as failed:
        getattr(flaky, verb)(name, [7] if verb == "update" else sketch_of([7]))

    assert failed.value.in_doubt
    assert client.snapshot(name) == sketch_of([9])


def test_new_write_follows_the_name_to_a_new_sketch(client, relay, name):
    client.create(name)
    with through(relay) as other:
        other.update(name, [7])
        recreate(client, name)

        assert other.update(name, [8]) == Receipt(1)

    assert client.snapshot(name) == sketch_of([8, 9])


@pytest.mark.long
def test_write_is_never_repeated_once_its_key_is_forgotten(tmp_path):
    env = {"TOPSKETCH_IDEMPOTENCY_SECONDS": "0.2"}
    with (
        RedisServer(tmp_path / "redis") as redis,
        Service(tmp_path, redis_url=redis.url, env=env) as service,
        relay_to(service.http) as relay,
        Client(relay.url, trust_env=False) as client,
    ):
        client.create("s")
        [records] = redis.client.keys("*:receipts")

        def await_forgetting():
            eventually(lambda: redis.client.hlen(records) == 1)

        # The retry leaves the client at once, and is then held up on its way.
        relay.cues = [CUT, await_forgetting]
        with pytest.raises(ClientError, match="may have been") as failed:
            client.update("s", [1, 2])
        assert (failed.value.in_doubt, failed.value.uncertain) == (True, 2)

        # A long silence alone is no reason to give up.
        relay.cues = [DROP, lambda: time.sleep(1.5)]
        assert client.update("s", [3]) == Receipt(1)

        # Nor does an attempt count that turns up long after its retry was acknowledged.
        await_forgetting()
        headers = {k: v for k, v in relay.writes[-1].items() if k.startswith(("idem", "topsketch"))}
        late = service.http.post("/v1/sketches/s/updates", json={"key": 3}, headers=headers)
        assert late.status_code == httpx.codes.PRECONDITION_FAILED

        assert client.snapshot("s") == sketch_of([1, 2, 3])
