"""What any release stored still opens."""

import json
import shutil
import time
from pathlib import Path

import pytest

from app.server.valkey import EmbeddedServer
from app.store import Move, Receipt, Store, StoreConfig
from tests.store import golden
from tests.store.steps import held, key_of, send, until

pytestmark = pytest.mark.anyio

GOLDEN = Path(__file__).parent.parent / "golden"


def load(server, version):
    for line in (GOLDEN / f"store-{version}" / "redis.jsonl").read_text().splitlines():
        server.command(*(word.encode("latin-1") for word in json.loads(line)))


async def check(url, version):
    async with Store.open(StoreConfig(url, timeout_seconds=30, upkeep_seconds=3600)) as store:
        assert {name: await held(store, name) for name in await store.names()} == golden.expected()
        assert [item.key for item in (await held(store, "words")).top(3)] == ["tea", "milk", "café"]
        again = await send(store, ["tea", "café"], [5, -2], name="words", key="first")
        assert again == Receipt(2, replayed=True)
        assert await send(store, 3, 1, golden.START - golden.DAY, name="days") == Receipt(0, late=1)
        assert not await store.create("words", golden.WORDS)
        start = golden.MOVE.end if version > 1 else None
        await store.move("words", Move(golden.MOVE.source, start, "further"))


@pytest.mark.parametrize("version", [1, 2])
async def test_golden_redis_contents_open(server, version):
    load(server, version)
    await check(server.url, version)


@pytest.mark.parametrize("version", [1, 2])
async def test_golden_data_folder_opens(tmp_path, version):
    folder = shutil.copytree(GOLDEN / f"store-{version}" / "data", tmp_path / "data")
    with EmbeddedServer(folder) as url:
        await check(url, version)


@pytest.mark.parametrize(("age", "kept"), [(500, True), (700, False)])
async def test_records_of_version_1_last_ten_minutes_at_least(server, worker, age, kept):
    load(server, 1)
    expiry = key_of(server, "expiry", "words", shard=1)
    [(_, fields)] = server.client.xrange(expiry)
    server.client.delete(expiry)
    server.client.xadd(expiry, fields, f"{int(1000 * (time.time() - age))}-0")

    store = await worker(idempotency_seconds=0.01, upkeep_seconds=0.02)
    await until(lambda: len(server.client.keys("*:deadlines")) == 3)  # Upkeep has been round.

    again = await send(store, ["tea", "café"], [5, -2], name="words", key="first")
    assert again.replayed == kept
