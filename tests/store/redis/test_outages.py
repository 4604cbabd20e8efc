"""While Redis cannot serve, the store says so, and afterwards it carries on unaided."""

import asyncio
import os
import signal
import socket
import ssl
import traceback
from contextlib import contextmanager

import pytest
import redis
import trustme

from app.store import StoreConfig, check_url
from app.store.errors import UnavailableError
from tests.store.steps import BRISK, SPEC, batches, fails, held, local, send, until
from tests.support.proxy import Proxy
from tests.support.redis import RedisServer
from tests.support.service import eventually

pytestmark = pytest.mark.anyio

PASSWORD = "open-sesame"


@contextmanager
def down(server):
    server.kill()
    yield "cannot be reached|connection to Redis broke"
    server.start()


@contextmanager
def frozen(server):
    os.kill(server.pid, signal.SIGSTOP)
    yield "did not answer"
    os.kill(server.pid, signal.SIGCONT)


@contextmanager
def full(server):
    server.client.config_set("maxmemory", 1)
    yield "out of memory"
    server.client.config_set("maxmemory", 0)


@contextmanager
def read_only(server):
    with RedisServer(server.folder / "primary", requirepass=PASSWORD) as unreadable:
        server.command("REPLICAOF", "127.0.0.1", unreadable.port)
        yield "read-only"
        server.command("REPLICAOF", "NO", "ONE")


@contextmanager
def orphaned(server):
    server.client.config_set("replica-serve-stale-data", "no")
    with read_only(server):
        yield "lost its primary|read-only"


@contextmanager
def busy(server):
    server.client.config_set("busy-reply-threshold", 1)
    with socket.create_connection(("127.0.0.1", server.port)) as other:
        other.sendall(b'EVAL "while true do end" 0\r\n')
        with pytest.raises(redis.ResponseError, match="BUSY"):
            eventually(lambda: not server.client.ping())
        yield "busy with a long script"
        server.client.script_kill()
        other.recv(1)


@contextmanager
def short_of_replicas(server):
    server.client.config_set("min-replicas-to-write", 1)
    yield "too few replicas"
    server.client.config_set("min-replicas-to-write", 0)


@pytest.mark.parametrize(
    "outage", [down, frozen, full, read_only, orphaned, busy, short_of_replicas]
)
async def test_outage_is_reported_and_outlived(server, worker, outage):
    store = await worker(timeout_seconds=1.5)
    await store.create("s", SPEC)
    await send(store, 1)
    with outage(server) as cause:
        steps = [store.ping(), store.create("t", SPEC), send(store, 2, key="k")]
        if outage in (full, short_of_replicas):
            assert await held(store) == await held(await worker()) == local((1, 1))
        else:
            steps.append(held(store))
        for error in await asyncio.gather(*steps, return_exceptions=True):
            with pytest.raises(UnavailableError, match=cause):
                raise error
    await store.ping()
    await send(store, 2, key="k")
    assert await held(store) == local(([1, 2], 1))


@pytest.mark.parametrize(
    ("outage", "cause"), [(busy, "busy with a long script"), (orphaned, "lost its primary")]
)
async def test_new_worker_is_told_the_true_cause(server, worker, outage, cause):
    with outage(server), pytest.raises(UnavailableError, match=cause):
        await (await worker(f"{server.url}/3")).names()


async def test_one_time_out_replaces_every_dead_connection(server, worker):
    with Proxy(server.port) as proxy:
        store = await worker(f"redis://127.0.0.1:{proxy.port}", timeout_seconds=3)
        await store.ping()
        await asyncio.gather(*(store.ping() for _ in range(16)))
        assert len(server.client.client_list()) > 16
        proxy.strand()
        assert await fails(store.ping(), UnavailableError)
        await asyncio.gather(*(store.ping() for _ in range(16)))


async def test_store_opens_while_redis_is_down(server, worker):
    with down(server):
        store = await worker()
        with pytest.raises(UnavailableError) as caught:
            await store.create("s", SPEC)
        assert not caught.value.uncertain
    assert await store.create("s", SPEC)


async def test_unnoticed_restart_and_flushed_scripts_cost_no_request(server, store):
    await store.create("s", SPEC)
    await send(store, 1)
    await asyncio.to_thread(server.kill)
    await asyncio.to_thread(server.start)
    await send(store, 2)
    server.client.script_flush()
    assert await held(store) == local(([1, 2], 1))


async def test_redis_filled_by_the_log_is_freed_by_folding(server, worker):
    store = await worker()
    await store.create("s", SPEC)
    sent = batches(16, 10_000)
    for batch in sent:
        await send(store, *batch)
    server.client.config_set("maxmemory", server.client.info("memory")["used_memory"] - 300_000)
    assert await fails(store.ping(), UnavailableError)
    await worker(**BRISK)

    async def ready():
        return not await fails(store.ping(), UnavailableError)

    await until(ready)
    assert await held(store) == local(*sent)


async def test_acknowledgement_and_replay_wait_for_the_replica(server, worker):
    server.client.config_set("repl-diskless-sync-delay", 0)
    with RedisServer(server.folder / "replica") as replica:
        replica.command("REPLICAOF", "127.0.0.1", server.port)
        await until(lambda: server.command("WAIT", 1, 100))
        patient = await worker(wait_replicas=1)
        await patient.create("s", SPEC)
        await send(patient, 1)
        with frozen(replica):
            # The second worker's connection has written nothing when it replays.
            for _ in range(2):
                hasty = await worker(wait_replicas=1, timeout_seconds=1)
                with pytest.raises(UnavailableError, match=r"replicas|did not answer"):
                    await send(hasty, 2, key="k")
        assert (await send(patient, 2, key="k")).replayed
        server.kill()
        replica.command("REPLICAOF", "NO", "ONE")
        assert await held(await worker(replica.url)) == local(([1, 2], 1))


async def test_risky_settings_are_named(server, store):
    assert await store.warnings() == []
    server.client.config_set("maxmemory-policy", "allkeys-lru")
    server.client.config_set("appendfsync", "everysec")
    eviction, fsync = await store.warnings()
    assert "allkeys-lru" in eviction and "everysec" in fsync
    server.client.config_set("appendonly", "no")
    assert "appendonly" in (await store.warnings())[1]


async def test_fsync_that_pauses_for_a_rewrite_is_named(server, store):
    server.client.config_set("no-appendfsync-on-rewrite", "yes")
    [warning] = await store.warnings()
    assert "no-appendfsync-on-rewrite" in warning


async def test_user_confined_to_its_keys_without_config_can_work(server, worker):
    rules = "on", f">{PASSWORD}", "~topsketch:*", "+@all", "-@dangerous", "-cluster", "+info"
    server.command("ACL", "SETUSER", "confined", *rules)
    store = await worker(f"redis://confined:{PASSWORD}@127.0.0.1:{server.port}/3")
    await store.ping()
    await store.create("s", SPEC)
    await send(store, 1)
    assert await held(store) == local((1, 1))
    assert await store.warnings() == [
        "Redis does not show its settings; see that appendfsync is always."
    ]


async def test_tls_and_passwords_work_and_stay_out_of_messages(tmp_path, worker, caplog):
    caplog.set_level("DEBUG")
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    with RedisServer(tmp_path, requirepass=PASSWORD) as server, Proxy(server.port, tls) as proxy:
        place, trust = f"127.0.0.1:{proxy.port}", f"?ssl_ca_certs={tmp_path / 'ca.pem'}"
        store = await worker(f"rediss://:{PASSWORD}@{place}{trust}")
        await store.create("s", SPEC)
        await send(store, 1)
        assert await held(store) == local((1, 1))

        for url, cause in {
            f"rediss://:{PASSWORD}@{place}": "certificate",
            f"rediss://:{PASSWORD}-not@{place}{trust}": "password",
            f"rediss://{place}{trust}": "password",
            f"rediss://:{PASSWORD}@localhost:{proxy.port}{trust}": "certificate",
        }.items():
            with pytest.raises(UnavailableError, match=cause) as caught:
                await (await worker(url)).ping()
            assert PASSWORD not in "".join(traceback.format_exception(caught.value))
            assert PASSWORD not in repr(StoreConfig(url))
    assert PASSWORD not in caplog.text


@pytest.mark.parametrize(
    "url",
    [
        "127.0.0.1:6379",
        "redis://:sesame/x@127.0.0.1",
        "redis://sesame:123#x@127.0.0.1",
        "redis://127.0.0.1:sesame",
        "redis://127.0.0.1?sesame=1",
        "redis+sentinel://:sesame@127.0.0.1",
        "redis+sentinel://:sesame/x@127.0.0.1/main",
        "redis+sentinel://127.0.0.1:sesame/main",
        "redis+sentinel://:sesame@127.0.0.1,/main",
        "redis+sentinel://127.0.0.1/main/sesame",
        "redis+sentinel://127.0.0.1/main?sesame=1",
        "sentinel://:sesame@127.0.0.1/main",
    ],
)
def test_bad_url_is_refused_without_being_quoted(url):
    with pytest.raises(ValueError, match="Redis URL") as caught:
        check_url(url)
    assert "sesame" not in str(caught.value) and caught.value.__context__ is None
