"""A worker process: open the store, serve with uvicorn, drain. The supervisor starts it."""

import asyncio
import gc
import itertools
import json
import logging
import math
import os
import shutil
import signal
import socket
import sys
import threading
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import cast

import uvicorn
import uvloop

from app import logs
from app.api.application import create_app
from app.api.metrics import Metrics
from app.api.service import Service
from app.config import Config
from app.imports import skip_optional_packages
from app.readers.warm import warm as warm_readers
from app.server.connection import IDLE_SECONDS, Connection, through_connection
from app.server.supervisor import ALIVE, LOADED, METRICS_VARIABLE
from app.server.valkey import shut_down
from app.store import Store
from app.store.errors import UnavailableError
from sketch.warm import warm_common

# A query waits for the GIL a dozen times, so a busy thread must hand it over soon.
_SWITCH_SECONDS = 0.001
# A request in flight has about 100 objects. Under a lower threshold, the collector keeps going
# through those, and finds no garbage.
_YOUNG_OBJECTS = 20_000

log = logging.getLogger(__name__)


def main() -> None:
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # systemd may send it to all, after SIGTERM.
    skip_optional_packages()
    lifeline = socket.socket(fileno=0)
    try:
        lifeline.send(LOADED)
        _, [listener], _, _ = socket.recv_fds(lifeline, 1, 1)
        orders = json.loads(lifeline.makefile().readline())
    except (OSError, ValueError):
        _die_orphaned(lifeline, None)
    threading.Thread(
        target=_die_orphaned, args=[lifeline, orders["valkey_socket"]], daemon=True
    ).start()
    config = Config(**orders["config"])
    logs.configure(config)
    sys.setswitchinterval(_SWITCH_SECONDS)
    gc.set_threshold(_YOUNG_OBJECTS)
    uvloop.run(_serve(config, socket.socket(fileno=listener), lifeline, orders["eldest"]))
    # All that was acknowledged is in Redis; a thread may still be compiling, and need not finish.
    os._exit(0)


async def _serve(
    config: Config, listener: socket.socket, lifeline: socket.socket, eldest: bool
) -> None:
    async with Store.open(config.for_store()) as store:
        metrics = Metrics(Path(os.environ[METRICS_VARIABLE]))
        server = _Server(Service(config, store, metrics), lifeline)
        # uvicorn raises the signal again once it has drained, before the store is closed.
        signal.signal(signal.SIGTERM, server.handle_exit)
        # Spare every later collection the objects of numba, pyarrow and the rest.
        gc.freeze()
        threading.Thread(target=_warm_up, name="warm-up", daemon=True).start()
        advice = asyncio.create_task(_log_warnings(store)) if eldest else None
        await server.serve([listener])
        if advice:
            advice.cancel()


class _Server(uvicorn.Server):
    def __init__(self, service: Service, lifeline: socket.socket) -> None:
        protocol = partial(Connection, max_head_bytes=service.config.max_head_bytes)
        super().__init__(
            uvicorn.Config(
                through_connection(create_app(service)),
                http=cast(type[asyncio.Protocol], protocol),
                callback_notify=self._each_second,
                timeout_notify=-sys.maxsize,  # Every second, even after the clock is set back.
                ws="none",
                lifespan="off",
                log_config=None,
                access_log=False,
                proxy_headers=False,
                server_header=False,
                timeout_keep_alive=IDLE_SECONDS,
                timeout_graceful_shutdown=math.ceil(service.config.drain_seconds),
            )
        )
        self._service = service
        self._lifeline = lifeline

    async def _each_second(self) -> None:
        gc.collect(1)  # A failure's few objects in a cycle may hold a large body.
        with suppress(OSError):  # A supervisor that does not read must not block the loop.
            self._lifeline.send(ALIVE, socket.MSG_DONTWAIT)
        with suppress(OSError):  # A scrape tries again, and reports it.
            self._service.metrics.keep_files()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._service.begin_drain()
        await super().shutdown(sockets)


def _die_orphaned(lifeline: socket.socket, valkey_socket: str | None) -> None:
    """Wait for the supervisor to die, and clear up in its place."""
    try:
        lifeline.recv(1)
    finally:
        if valkey_socket:
            shut_down(Path(valkey_socket))
        shutil.rmtree(os.environ[METRICS_VARIABLE], ignore_errors=True)
        os._exit(1)


def _warm_up() -> None:
    """Load or compile the common kernels, so that the first request need not."""
    warm_common()
    warm_readers()
    gc.freeze()  # Going through numba's objects would stall every request for a moment.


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
