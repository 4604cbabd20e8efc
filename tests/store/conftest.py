from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import AsyncExitStack
from dataclasses import replace
from pathlib import Path

import pytest

from app.store import Store, StoreConfig
from tests.support.redis import RedisServer


@pytest.fixture
def anyio_backend() -> str:
    return "asyncio"


@pytest.fixture
def server(tmp_path: Path) -> Iterator[RedisServer]:
    with RedisServer(tmp_path / "redis") as running:
        yield running


@pytest.fixture
async def worker(request: pytest.FixtureRequest) -> AsyncIterator[Callable[..., Awaitable[Store]]]:
    """Opens one more store, with a cold cache. It does no upkeep unless asked to."""
    async with AsyncExitStack() as stack:

        async def open_store(url: str | None = None, **options: float) -> Store:
            url = url or request.getfixturevalue("server").url
            config = StoreConfig(url, timeout_seconds=30, upkeep_seconds=3600, scrub_seconds=3600)
            return await stack.enter_async_context(Store.open(replace(config, **options)))

        yield open_store


@pytest.fixture
async def store(server: RedisServer, worker: Callable[..., Awaitable[Store]]) -> Store:
    return await worker()
