"""`topsketch backup` and `topsketch restore`, and `send` of a large snapshot, on a real service."""

import json
import signal
from pathlib import Path

import httpx
import numpy as np
import pytest

from app.store.redis.keys import CATALOG
from sketch import Sketch, WindowedSketch
from sketch.client import Client, Move
from tests.cli.running import spawn
from tests.sketch.client.fixtures import MAX_BODY_BYTES, READ_TOKEN, WRITE_TOKEN
from tests.support.redis import RedisCluster, RedisServer
from tests.support.service import Service, eventually

KEYS = np.random.default_rng(0).integers(0, 2**60, 50_000)


@pytest.fixture(autouse=True)
def connected(in_a_new_folder, service, monkeypatch):
    monkeypatch.setenv("TOPSKETCH_URL", service.url)
    monkeypatch.setenv("TOPSKETCH_TOKEN", WRITE_TOKEN)


def contents(client, name):
    return client.describe(name), client.sources(name), client.snapshot(name)


def test_sketch_over_the_body_limit_comes_back(topsketch, client, name):
    client.create(name, shards=2, memory="4MiB")
    client.update(name, KEYS, KEYS >> 20, move=Move("log", None, "1"))
    before = contents(client, name)
    result = topsketch("backup", "-o", "a.tsb", name, "--token", READ_TOKEN)
    assert "backed up 1 sketch in" in result.err
    assert Path("a.tsb").stat().st_size > 2 * MAX_BODY_BYTES
    client.update(name, 7)

    assert "token" in topsketch("restore", "a.tsb", "--replace", "--token", READ_TOKEN).err
    refused = topsketch("restore", "a.tsb")
    assert refused.status == 1 and "--replace" in refused.err
    assert refused.err.endswith("nothing was restored.\n")
    assert client.describe(name).updates == len(KEYS) + 1

    assert topsketch("restore", "a.tsb", "--replace").err.endswith(f"restored 1 sketch: {name}.\n")
    assert contents(client, name) == before
    client.delete(name)
    assert topsketch("restore", "-", stdin="a.tsb").status == 0
    assert contents(client, name) == before


def test_back_up_given_to_send_is_not_read_as_rows(topsketch, client, name):
    client.create(name, key_type="text")
    client.update(name, [str(key) for key in range(1000)])
    topsketch("backup", name, "-o", "a.tsb")

    refused = topsketch("send", "a.tsb", "--name", name, "--skip-bad")

    assert refused.status == 1 and "topsketch restore" in refused.err
    assert client.describe(name).updates == 1000


def test_cut_or_damaged_file_is_refused(topsketch, client, name):
    client.create(name)
    topsketch("backup", name, "-o", "a.tsb")
    data = Path("a.tsb").read_bytes()
    client.update(name, 7)
    for bad, words in [
        (data[:-20], "cut short"),
        (b"", "cut short"),
        (data[:100] + b"?" + data[101:], "damaged"),
        (Sketch().to_bytes(), "not a topsketch back-up"),
    ]:
        Path("a.tsb").write_bytes(bad)
        result = topsketch("restore", "a.tsb", "--replace")
        assert result.status == 1 and words in result.err and "nothing was restored" in result.err
    assert client.describe(name).updates == 1


def test_failed_back_up_leaves_the_last_one(topsketch, client, name):
    client.create(name)
    Path("a.tsb").write_bytes(b"yesterday")
    result = topsketch("backup", name, "absent", "-o", "a.tsb")
    assert result.status == 1 and 'no sketch named "absent"' in result.err
    assert [path.read_bytes() for path in Path().iterdir()] == [b"yesterday"]


def test_more_names_than_a_request_holds_are_refused(topsketch):
    result = topsketch("backup", *(f"{number:0120}" for number in range(600)), "-o", "a.tsb")
    assert result.status == 1 and "name fewer" in result.err


@pytest.mark.parametrize("windowed", [False, True])
def test_snapshot_over_the_body_limit_is_sent(topsketch, client, name, windowed):
    sketch = WindowedSketch("1d", 3, "event", memory="1MiB") if windowed else Sketch(memory="4MiB")
    sketch.update(KEYS, KEYS >> 20, *([KEYS % 2 * 86_400] if windowed else []))
    assert Path("a.tsk").write_bytes(sketch.to_bytes()) > MAX_BODY_BYTES
    assert topsketch("send", "a.tsk", "--name", name).status == 0
    assert client.snapshot(name) == sketch


@pytest.mark.long
def test_restore_killed_midway_on_a_cluster_leaves_the_old_sketch(topsketch, tmp_path):
    with (
        RedisCluster(tmp_path / "cluster", replicas=0) as cluster,
        Service(tmp_path / "service", redis_url=cluster.url) as service,
        Client(service.url, trust_env=False) as client,
    ):

        def keys(pattern):
            return [(n.client, key) for n in cluster.nodes for key in n.client.keys(pattern)]

        client.create("s", shards=3, memory="4MiB")
        client.update("s", KEYS, KEYS >> 20, idempotency_key="once")
        saved = contents(client, "s")
        assert topsketch("backup", "-o", "a.tsb", "--url", service.url).status == 0
        client.update("s", 7)
        old = contents(client, "s")

        for victim in "command", "service":
            with spawn("restore", "-", "--replace", "--url", service.url) as process:
                process.stdin.write(Path("a.tsb").read_bytes()[:-1])
                process.stdin.flush()
                eventually(lambda: len(keys("*:head")) == 6)
                if victim == "service":
                    service.kill()
                    service.start()
                    for node, key in keys("*:restoring:*"):  # Rather than wait for it to expire.
                        node.delete(key)
                process.send_signal(signal.SIGKILL)
            eventually(lambda: len(keys("*:head")) == 3)
            assert contents(client, "s") == old

        assert topsketch("restore", "a.tsb", "--replace", "--url", service.url).status == 0
        client.update("s", KEYS, KEYS >> 20, idempotency_key="once")
        assert contents(client, "s") == saved
        assert (len(keys("*:head")), service.exceptions()) == (3, [])


@pytest.mark.long
def test_damaged_sketches_are_named_and_the_others_saved_beside_the_last_file(topsketch, tmp_path):
    with (
        RedisServer(tmp_path / "redis") as redis,
        Service(tmp_path / "service", redis_url=redis.url) as service,
    ):
        for name in "abd":
            service.http.put(f"/v1/sketches/{name}")
        redis.client.delete(*redis.client.keys("*:b:*:pieces"))
        redis.client.hset(CATALOG, "c", "?")
        redis.client.hset(*redis.client.keys("*:d:*:pieces"), "manifest", "?")  # Shows when read.
        Path("all.tsb").write_bytes(b"yesterday")

        result = topsketch("backup", "-o", "all.tsb", "--url", service.url)

        assert result.status == 1 and "all.tsb.partial" in result.err
        assert all(f'sketch "{name}" is damaged' in result.err for name in "bcd")
        assert Path("all.tsb").read_bytes() == b"yesterday"
        restored = topsketch("restore", "all.tsb.partial", "--replace", "--url", service.url)
        assert restored.err.endswith("restored 1 sketch: a.\n")

        assert topsketch("backup", "a", "b", "-o", "two.tsb", "--url", service.url).status == 1
        partial = Path("all.tsb.partial").read_bytes()
        redis.client.hset(*redis.client.keys("*:a:*:pieces"), "manifest", "?")
        service.http.put("/v1/sketches/0")  # Which fails the first attempt before "a" is read.
        redis.client.delete(*redis.client.keys("*:0:*:pieces"))
        assert topsketch("backup", "-o", "all.tsb", "--url", service.url).status == 1
        assert Path("all.tsb.partial").read_bytes() == partial
        assert topsketch("backup", "-o", "none.tsb", "--url", service.url).status == 1
        assert not [*Path().glob("two*"), *Path().glob("none*")]


@pytest.mark.long
def test_sound_sketches_are_saved_however_many_they_are(topsketch, tmp_path):
    with (
        RedisServer(tmp_path / "redis", appendfsync="no") as redis,
        Service(tmp_path / "service", redis_url=redis.url) as service,
    ):
        for number in range(600):
            service.http.put(f"/v1/sketches/{number:0120}", json={"k": 1}).raise_for_status()
        redis.client.hset(CATALOG, "lost", "?")

        result = topsketch("backup", "-o", "all.tsb", "--url", service.url)

        assert result.status == 1 and "backed up 600 sketches" in result.err


@pytest.mark.long
def test_sketch_whose_settings_are_lost_is_still_listed(topsketch, tmp_path):
    with (
        RedisServer(tmp_path / "redis") as redis,
        Service(tmp_path / "service", redis_url=redis.url) as service,
        Client(service.url) as client,
    ):
        for name in "ac":
            client.create(name)
        redis.client.hset(CATALOG, "b", "?")
        redis.client.delete(*redis.client.keys("*:c:*:pieces"))

        listing = client.list()
        assert [sketch.name for sketch in listing] == ["a", "c"]
        assert list(listing.damage) == ["b", "c"]
        assert all(f'sketch "{name}" is damaged' in why for name, why in listing.damage.items())

        rows = topsketch("list", "--url", service.url).rows
        assert [row["name"] + row["updates"] for row in rows] == ["a0", "bdamaged", "cdamaged"]
        assert "b " in topsketch("list", "--url", service.url, "--format", "table").out
        listed = json.loads(topsketch("list", "--url", service.url, "--format", "json").out)
        assert listed["unreadable"] == service.http.get("/v1/sketches").json()["unreadable"]
        assert [one.get("damage") for one in listed["sketches"]] == [None, listing.damage["c"]]


@pytest.mark.long
def test_damage_found_midway_fails_the_back_up_for_any_client(topsketch, tmp_path):
    with (
        RedisServer(tmp_path / "redis") as redis,
        Service(tmp_path / "service", redis_url=redis.url) as service,
    ):

        def damage_b():
            service.http.delete("/v1/sketches/b")
            service.http.put("/v1/sketches/b")
            redis.client.hset(*redis.client.keys("*:b:*:pieces"), "manifest", "?")

        service.http.put("/v1/sketches/a")
        damage_b()
        result = topsketch("backup", "-o", "a.tsb", "--url", service.url)
        assert result.status == 1 and 'sketch "b" is damaged' in result.err
        assert not Path("a.tsb").exists()

        damage_b()
        with pytest.raises(httpx.HTTPError):
            service.http.get("/v1/backup").raise_for_status()
