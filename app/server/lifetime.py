"""One worker's life: open the store, serve with uvicorn, drain."""

import asyncio
import gc
import itertools
import logging
import math
import signal
import socket
import threading
from collections.abc import Callable
from functools import partial
from typing import cast

import uvicorn
import uvloop

from app.api.application import create_app
from app.api.metrics import Metrics
from app.api.service import Service
from app.config import Config
from app.readers.warm import warm as warm_readers
from app.server.protocol import Protocol
from app.store import Store
from app.store.errors import UnavailableError
from sketch.warm import warm_common

# Longer than the idle time of common proxies and clients, so that they close first.
_KEEP_ALIVE_SECONDS = 75

log = logging.getLogger(__name__)


class _Server(uvicorn.Server):
    def __init__(self, service: Service, on_ready: Callable[[], object]) -> None:
        config = service.config
        protocol = partial(Protocol, max_head_bytes=config.max_head_bytes)
        super().__init__(
            uvicorn.Config(
                create_app(service),
                http=cast(type[asyncio.Protocol], protocol),
                ws="none",
                lifespan="off",
                log_config=None,
                access_log=False,
                proxy_headers=False,
                server_header=False,
                timeout_keep_alive=_KEEP_ALIVE_SECONDS,
                timeout_graceful_shutdown=math.ceil(config.drain_seconds),
            )
        )
        self._service = service
        self._on_ready = on_ready

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        self._on_ready()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._service.begin_drain()
        await super().shutdown(sockets)


def run(config: Config, slot: int, listener: socket.socket, on_ready: Callable[[], object]) -> None:
    """Answer requests on `listener` until SIGTERM."""

    async def serve() -> None:
        async with Store.open(config.for_store()) as store:
            service = Service(config, store, Metrics(slot))
            server = _Server(service, on_ready)
            # uvicorn raises the signal again once it has drained, before the store is closed.
            signal.signal(signal.SIGTERM, server.handle_exit)
            # Spare every later collection the objects of numba, pyarrow and the rest.
            gc.freeze()
            threading.Thread(target=_warm_up, name="warm-up", daemon=True).start()
            advice = asyncio.create_task(_log_warnings(store)) if slot == 0 else None
            await server.serve([listener])
            if advice:
                advice.cancel()

    uvloop.run(serve())


def _warm_up() -> None:
    """Load or compile the common kernels, so that the first request need not."""
    warm_common()
    warm_readers()


async def _log_warnings(store: Store) -> None:
    """Report risky settings of Redis, as soon as it can be reached."""
    for attempt in itertools.count():
        try:
            await store.ping()
            for warning in await store.warnings():
                log.warning(warning)
        except UnavailableError as error:
            if attempt == 0:
                log.warning("waiting for Redis", extra={"detail": str(error)})
            await asyncio.sleep(2)
        else:
            return
