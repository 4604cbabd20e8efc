"""Starting the workers, replacing those that die or hang, and stopping them.

uvicorn's own supervisor fails `test_same_command_recovers_from_kill_9`, because its workers outlive
it and keep the port; and it does not watch a single worker at all.

A worker's standard input is one end of a socket pair, its lifeline, whose closing tells either side
that the other has died. The port and the settings go down it once the worker has loaded its code,
so no orphan holds the port while it loads, and no secret shows in a process list.
"""

import json
import logging
import os
import select
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import psutil

from app.config import Config, ConfigError

# What a worker says on its lifeline: the first once, the second every second from its event loop.
LOADED, ALIVE = b"?", b"."
METRICS_VARIABLE = "PROMETHEUS_MULTIPROC_DIR"

# A worker's imports make a great many objects and no garbage. Afterwards it sets its own threshold.
_PROGRAM = "import gc, sys, topsketch; gc.set_threshold(200_000); topsketch.main(sys.argv[1])"
# -P keeps the current folder off the import path.
_PYTHON = [sys.executable, "-P", "-c", _PROGRAM]
# glibc gives each thread a heap of its own, where what one has freed is of no use to the others.
_ALLOCATOR = {"MALLOC_ARENA_MAX": "1"}
# After draining, a worker still has to close its store.
_CLOSING_SECONDS = 1.5
_RETRY_SECONDS = 1.0
# A silent worker that uses the CPU may be compiling or busy, so it gets far longer.
_STALLED_SECONDS = 10
_SPINNING_CPU_SECONDS = 120
_IDLE_CPU_SHARE = 0.015

log = logging.getLogger(__name__)


def stop_signals() -> socket.socket:
    """A socket that receives a byte for each request to stop, from now on."""
    reader, writer = socket.socketpair()
    for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        if number != signal.SIGHUP or signal.getsignal(number) is not signal.SIG_IGN:  # nohup
            signal.signal(number, lambda *_: writer.send(b"."))
    return reader


@dataclass
class _Worker:
    process: subprocess.Popen[bytes]
    lifeline: socket.socket
    ready: bool = False
    cpu_seconds: float = 0
    # Since its event loop last reported:
    stalled_seconds: int = 0
    spun_seconds: float = 0

    def fileno(self) -> int:
        return self.lifeline.fileno()

    def hear(self) -> bytes:
        """Read a readable lifeline; nothing if the worker is gone."""
        with suppress(ConnectionError):
            return self.lifeline.recv(1)
        return b""

    def seems_hung(self) -> bool:
        """To be asked once a second. Counting calls leaves out a pause of the whole machine."""
        with suppress(psutil.Error):
            times = psutil.Process(self.process.pid).cpu_times()
            used = times.user + times.system - self.cpu_seconds
            self.cpu_seconds += used
            self.spun_seconds += used
            self.stalled_seconds = 0 if used > _IDLE_CPU_SHARE else self.stalled_seconds + 1
        return self.stalled_seconds > _STALLED_SECONDS or self.spun_seconds > _SPINNING_CPU_SECONDS

    def instruct(self, orders: dict[str, Any], listener: socket.socket) -> None:
        with suppress(ConnectionError):
            socket.send_fds(self.lifeline, [b" "], [listener.fileno()])
            self.lifeline.sendall(json.dumps(orders).encode() + b"\n")

    def reap(self) -> int:
        self.process.kill()
        self.lifeline.close()
        return self.process.wait()


class Supervisor:
    """Keeps `config.workers` processes answering on one listening socket."""

    def __init__(self, config: Config, listener: socket.socket, valkey_socket: str | None) -> None:
        self._config = config
        self._orders = {"config": config.model_dump(mode="json"), "valkey_socket": valkey_socket}
        self._listener = listener
        self._metrics = tempfile.TemporaryDirectory(prefix="topsketch-metrics-")
        self._workers: list[_Worker] = []

    def run(self, stop: socket.socket, on_ready: Callable[[], None]) -> None:
        """Supervise until `stop` is readable. `on_ready` is called once, when all workers serve."""
        with self._metrics:
            try:
                for _ in range(self._config.workers):
                    self._spawn()
                self._watch(stop, on_ready)
            finally:
                self._drain(stop)

    def _spawn(self) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            process = subprocess.Popen(
                [*_PYTHON, "app.server.worker"],
                stdin=theirs.fileno(),
                env={**_ALLOCATOR, **os.environ, METRICS_VARIABLE: self._metrics.name},
                start_new_session=True,  # Ctrl-C goes to the supervisor alone.
            )
        self._workers.append(_Worker(process, ours))

    def _watch(self, stop: socket.socket, on_ready: Callable[[], None]) -> None:
        serving, checked = False, time.monotonic()
        while stop not in (readable := _readable(stop, self._workers, 1)):
            for worker in [worker for worker in self._workers if worker in readable]:
                if (word := worker.hear()) == LOADED:
                    orders = self._orders | {"eldest": worker is self._workers[0]}
                    worker.instruct(orders, self._listener)
                elif word == ALIVE:
                    worker.ready, worker.stalled_seconds, worker.spun_seconds = True, 0, 0
                elif worker.ready or serving:
                    self._replace(worker, stop)
                else:
                    status = worker.reap()
                    raise ConfigError(f"a worker failed to start (status {status}); see the log.")
            if time.monotonic() >= checked + 1:
                checked = time.monotonic()
                for worker in filter(_Worker.seems_hung, self._workers):
                    log.error("a worker hangs", extra={"worker": worker.process.pid})
                    worker.process.kill()  # Its lifeline closes, and so it is replaced.
            if not serving and all(worker.ready for worker in self._workers):
                serving = True
                on_ready()
        stop.recv(1)

    def _replace(self, worker: _Worker, stop: socket.socket) -> None:
        self._workers.remove(worker)
        log.error("replacing a worker", extra={"worker": worker.process.pid, "exit": worker.reap()})
        if not worker.ready:
            _readable(stop, [], _RETRY_SECONDS)
        self._spawn()

    def _drain(self, stop: socket.socket) -> None:
        """Let the workers finish, until the time is up or a second signal comes."""
        log.info("draining")
        self._listener.close()
        for worker in self._workers:
            worker.process.terminate()
        deadline = time.monotonic() + self._config.drain_seconds + _CLOSING_SECONDS
        busy = self._workers
        while busy and (left := deadline - time.monotonic()) > 0:
            readable = _readable(stop, busy, left)
            if stop in readable:
                break
            busy = [worker for worker in busy if worker not in readable or worker.hear()]
        for worker in self._workers:
            worker.reap()


def _readable(
    stop: socket.socket, workers: list[_Worker], timeout: float
) -> list[socket.socket | _Worker]:
    watched: list[socket.socket | _Worker] = [stop, *workers]
    return select.select(watched, [], [], timeout)[0]
