"""A worker follows a single primary through a failover, by its host name or by Sentinel."""

import asyncio
import os
import signal
import ssl
import traceback

import pytest
import trustme

from app.store import check_url
from app.store.errors import UnavailableError
from tests.store.steps import SPEC, fails, held, local, send, until
from tests.support.proxy import Proxy
from tests.support.redis import RedisServer
from tests.support.replicas import NAME, RedisPair, RedisSentinels, Sentinel

pytestmark = pytest.mark.anyio

PASSWORD, OTHER_PASSWORD = "open-sesame", "sesame-of-the-sentinels"
WATCHFUL = {"wait_replicas": 1, "follow_seconds": 0.05}


@pytest.fixture
def pair(tmp_path):
    with RedisPair(tmp_path) as running:
        yield running


async def holds(store, expected):
    async def so():
        return not await fails(held(store), UnavailableError) and await held(store) == expected

    await until(so, 10)


@pytest.mark.parametrize("rights", ["+info", "-info"])
async def test_worker_leaves_an_old_primary_that_stays_up(pair, worker, rights):
    for server in pair.primary, pair.replica:
        server.command("ACL", "SETUSER", "app", "on", ">x", "~*", "+@all", rights)
    with Proxy(pair.primary.port) as name:
        store = await worker(f"redis://app:x@127.0.0.1:{name.port}", **WATCHFUL)
        await store.create("s", SPEC)
        await send(store, 1)
        await asyncio.gather(*(store.ping() for _ in range(8)))
        pair.promote()
        await send(await worker(pair.primary.url), 2)
        assert await held(store) == local((1, 1))
        name.target = pair.primary.port
        await holds(store, local(([1, 2], 1)))

        # No connection to the old primary is left in use.
        await (await worker(pair.primary.url)).create("t", SPEC)
        assert await asyncio.gather(*(store.names() for _ in range(8))) == [["s", "t"]] * 8


async def test_worker_is_not_ready_while_the_replicas_hang(pair, worker):
    store = await worker(pair.primary.url, wait_replicas=1, timeout_seconds=1)
    pair.primary.client.config_set("repl-ping-replica-period", 3600)
    await store.ping()
    await store.ping()
    os.kill(pair.replica.pid, signal.SIGSTOP)
    with pytest.raises(UnavailableError, match="replicas"):
        await store.ping()
    os.kill(pair.replica.pid, signal.SIGCONT)
    await store.ping()
    assert pair.primary.client.dbsize() == 0


async def test_replica_that_is_not_awaited_is_named(pair, worker, tmp_path):
    store = await worker(pair.primary.url, wait_replicas=1)
    assert await store.warnings() == []
    with RedisServer(tmp_path / "third") as third:
        third.command("REPLICAOF", "127.0.0.1", pair.primary.port)
        await until(store.warnings)
        assert "--wait-replicas is 1; set it to 2" in (await store.warnings())[0]


@pytest.mark.long
async def test_sentinel_failovers_lose_nothing(tmp_path, worker):
    with (
        RedisPair(tmp_path, requirepass=PASSWORD, masterauth=PASSWORD) as pair,
        RedisSentinels(tmp_path, pair, requirepass=OTHER_PASSWORD) as sentinels,
    ):
        url = f"redis+sentinel://:{PASSWORD}@{sentinels.hosts}/{NAME}/2"
        store = await worker(f"{url}?sentinel_password={OTHER_PASSWORD}", **WATCHFUL)
        await store.create("s", SPEC)
        await send(store, 0)
        for key, kill in (1, False), (2, True):
            await asyncio.to_thread(sentinels.fail_over, kill=kill)
            await send(store, key)
        for node in sentinels.nodes:
            node.kill()
        await asyncio.sleep(0.2)
        await send(store, 3)
        direct = await worker(f"{pair.primary.url}/2")
        assert await held(store) == await held(direct) == local(([0, 1, 2, 3], 1))


async def test_sentinel_that_missed_the_failover_is_overruled(pair, worker, tmp_path):
    with Sentinel(tmp_path / "behind") as behind, Sentinel(tmp_path / "ahead") as ahead:
        # Without the channel on which Sentinels meet, neither hears of the other.
        for server in pair.primary, pair.replica:
            server.command("ACL", "SETUSER", "default", "-publish")
        behind.watch(pair.primary.port, quorum=2)  # So it never starts a failover of its own.
        ahead.watch(pair.primary.port)
        hosts = f"127.0.0.1:{behind.port},127.0.0.1:{ahead.port}"
        store = await worker(f"redis+sentinel://{hosts}/{NAME}", **WATCHFUL)
        await store.create("s", SPEC)
        behind.command("SENTINEL", "DEBUG", "PUBLISH-PERIOD", 3_600_000)  # Nor does it interfere.
        await until(ahead.fail_over, 10)
        await until(lambda: ahead.primary_port() == pair.replica.port)
        await send(await worker(pair.replica.url), 1)
        await holds(store, local((1, 1)))
        assert behind.primary_port() == pair.primary.port

        ahead.kill()
        await asyncio.sleep(0.2)
        await send(await worker(pair.replica.url), 2)
        assert await held(store) == local(([1, 2], 1))


async def test_sentinel_takes_tls_and_passwords_and_says_what_is_wrong(tmp_path, worker, caplog):
    caplog.set_level("DEBUG")
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    with (
        RedisServer(tmp_path / "redis", requirepass=PASSWORD) as server,
        Sentinel(tmp_path / "sentinel", requirepass=OTHER_PASSWORD) as sentinel,
        Proxy(server.port, tls) as secure_server,
        Proxy(sentinel.port, tls) as secure_sentinel,
    ):
        sentinel.watch(secure_server.port)
        place, trust = f"127.0.0.1:{secure_sentinel.port}", f"ssl_ca_certs={tmp_path / 'ca.pem'}"
        url = (
            f"rediss+sentinel://:{PASSWORD}@{place}/{NAME}"
            f"?{trust}&sentinel_password={OTHER_PASSWORD}"
        )
        store = await worker(url)
        await store.create("s", SPEC)
        await send(store, 1)
        assert await held(await worker(server.url)) == local((1, 1))

        for wrong, cause in {
            url.replace(trust, ""): "certificate",
            url.replace(PASSWORD, f"{PASSWORD}-not"): "refused the URL's user, password",
            url.partition("&")[0]: "sentinel_password",
            url.replace(f"/{NAME}?", "/other?"): "no primary of the name",
            f"redis+sentinel://127.0.0.1:{server.port}/m?sentinel_password={PASSWORD}": "is no Sen",
            sentinel.url: r"write redis\+sentinel://",
        }.items():
            with pytest.raises(UnavailableError, match=cause) as caught:
                await (await worker(wrong)).ping()
            assert "sesame" not in "".join(traceback.format_exception(caught.value))
    assert "sesame" not in caplog.text + repr(check_url(url))


def test_sentinel_url_keeps_each_login_to_its_own_servers():
    target = check_url(
        "redis+sentinel://app:p%40ss@one,[::1]:7,[::1]/my%20primary/3"
        "?sentinel_username=watch&sentinel_password=s%26"
    )
    assert target.name == "my primary"
    assert target.options == {"username": "app", "password": "p@ss", "db": 3}
    assert target.sentinels == tuple(
        {"host": host, "port": port, "username": "watch", "password": "s&", "db": 0}
        for host, port in [("one", 26379), ("::1", 7), ("::1", 26379)]
    )
