"""What the first release stored still opens."""

import json
import shutil
from pathlib import Path

import pytest

from app.server.valkey import EmbeddedServer
from app.store import Receipt, Store, StoreConfig
from tests.store import golden
from tests.store.steps import held, send

pytestmark = pytest.mark.anyio

FOLDER = Path(__file__).parent.parent / "golden" / "store-1"


async def check(url):
    async with Store.open(StoreConfig(url, timeout_seconds=30, upkeep_seconds=3600)) as store:
        assert {name: await held(store, name) for name in await store.names()} == golden.expected()
        assert [item.key for item in (await held(store, "words")).top(3)] == ["tea", "milk", "café"]
        again = await send(store, ["tea", "café"], [5, -2], name="words", key="first")
        assert again == Receipt(2, replayed=True)
        assert await send(store, 3, 1, golden.START - golden.DAY, name="days") == Receipt(0, late=1)
        assert not await store.create("words", golden.WORDS)


async def test_golden_redis_contents_open(server):
    for line in (FOLDER / "redis.jsonl").read_text().splitlines():
        server.command(*(word.encode("latin-1") for word in json.loads(line)))
    await check(server.url)


async def test_golden_data_folder_opens(tmp_path):
    with EmbeddedServer(shutil.copytree(FOLDER / "data", tmp_path / "data")) as url:
        await check(url)
