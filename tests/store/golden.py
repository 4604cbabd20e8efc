"""The history behind tests/golden/store-*, which every later release must be able to open.

`python -m tests.store.golden FOLDER` writes such a folder, for when the format gets a new version.
tests/golden/backup-v1.tsb is a back-up of the same history.
"""

import asyncio
import json
import sys
from collections.abc import Iterator
from pathlib import Path

import redis

from app.server.valkey import EmbeddedServer
from app.store import Move, Spec, Store, StoreConfig
from sketch import Sketch, WindowedSketch
from sketch.settings import Settings
from sketch.windows import Window
from tests.store.steps import BRISK, send, until

DAY, START = 86_400, 1_700_000_000
WORDS = Spec(Settings(k=1, key_type="text"), shards=2)
DAYS = Spec(Settings(k=1, universe=1000, decimals=1), window=Window("1d", 3, "event"))
MOVE = Move("shop.log", None, "byte 4", "line 1", 12, "bytes")  # Since version 2.


def expected() -> dict[str, Sketch | WindowedSketch]:
    words, days = Sketch(**WORDS.settings.as_dict()), WindowedSketch.of(DAYS.settings, DAYS.window)
    words.update(["tea", "café", "milk"], [7, -2, -3])
    days.update([1, 2, 2], [0.5, 4, -1], [START, START + DAY, START + 2 * DAY])
    return {"words": words, "days": days}


async def _play(url: str, client: redis.Redis) -> None:
    async with Store.open(StoreConfig(url, timeout_seconds=30, **BRISK)) as store:
        await store.create("words", WORDS)
        await store.create("days", DAYS)
        await send(store, ["tea", "café"], [5, -2], name="words", key="first")
        await send(store, [1, 2], [0.5, 4], [START, START + DAY], name="days")
        await until(lambda: not any(map(client.xlen, client.keys("*:log"))))
    async with Store.open(StoreConfig(url, timeout_seconds=30)) as store:
        milk = Sketch(**WORDS.settings.as_dict())
        milk.update("milk", 3)
        await store.merge("words", milk.to_bytes(), subtract=True)
        await send(store, "tea", 2, name="words", move=MOVE)
        await send(store, 2, -1, START + 2 * DAY, name="days")


def _commands(client: redis.Redis) -> Iterator[list[bytes]]:
    """Plain commands, because a dump by one server does not load in all."""
    for key in sorted(client.keys()):
        match client.type(key):
            case b"string":
                yield [b"SET", key, client.get(key)]
            case b"hash":
                yield from ([b"HSET", key, *pair] for pair in sorted(client.hgetall(key).items()))
            case b"zset":
                for member, score in client.zrange(key, 0, -1, withscores=True):
                    yield [b"ZADD", key, b"%r" % score, member]
            case b"stream":
                yield [b"XADD", key, b"MAXLEN", b"0", b"0-1", b"", b""]
                for entry_id, fields in client.xrange(key):
                    yield [b"XADD", key, entry_id, *(w for pair in fields.items() for w in pair)]


def write(folder: Path) -> None:
    data = folder / "data"
    with EmbeddedServer(data) as url, redis.Redis.from_url(url, protocol=2) as client:
        asyncio.run(_play(url, client))
        lines = [json.dumps([word.decode("latin-1") for word in c]) for c in _commands(client)]
    (folder / "redis.jsonl").write_text("\n".join(lines) + "\n")
    for name in "service.lock", "server.lock", "valkey/server.log":
        (data / name).unlink()


if __name__ == "__main__":
    write(Path(sys.argv[1]))
