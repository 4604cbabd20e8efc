"""Starting the workers, replacing those that die, and stopping them.

Each worker's standard input is one end of a socket pair, its lifeline. The settings go down it, so
no secret shows in a process list; one byte comes back when the worker serves; and its closing tells
either side that the other has died, even by SIGKILL.
"""

import json
import logging
import select
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from app.config import Config, ConfigError

# After draining, a worker still has to close its store.
_CLOSING_SECONDS = 1.5
_RETRY_SECONDS = 1.0

log = logging.getLogger(__name__)


@contextmanager
def stop_signals() -> Iterator[socket.socket]:
    """A socket that receives a byte for each request to stop."""
    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # as under nohup
        numbers.append(signal.SIGHUP)
    reader, writer = socket.socketpair()
    with reader, writer:
        before = {number: signal.signal(number, lambda *_: writer.send(b".")) for number in numbers}
        try:
            yield reader
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)


@dataclass
class _Worker:
    slot: int
    process: subprocess.Popen[bytes]
    lifeline: socket.socket
    ready: bool = False

    def fileno(self) -> int:
        return self.lifeline.fileno()

    def reap(self) -> int:
        self.process.kill()
        self.lifeline.close()
        return self.process.wait()


class Supervisor:
    """Keeps `config.workers` processes answering on one listening socket."""

    def __init__(self, config: Config, listener: socket.socket) -> None:
        self._config = config
        self._listener = listener
        self._metrics = tempfile.TemporaryDirectory(prefix="topsketch-metrics-")
        self._workers: list[_Worker] = []

    def run(self, stop: socket.socket, on_ready: Callable[[], None]) -> None:
        """Supervise until `stop` is readable. `on_ready` is called once, when all workers serve."""
        with self._metrics:
            try:
                for slot in range(self._config.workers):
                    self._spawn(slot)
                self._watch(stop, on_ready)
            finally:
                self._drain(stop)

    def _spawn(self, slot: int) -> None:
        ours, theirs = socket.socketpair()
        orders = {
            "config": self._config.model_dump(mode="json"),
            "slot": slot,
            "listener": self._listener.fileno(),
            "metrics": self._metrics.name,
        }
        ours.sendall(json.dumps(orders).encode() + b"\n")
        with theirs:
            process = subprocess.Popen(
                # -P keeps the current folder, which may hold another `app`, off the import path.
                [sys.executable, "-P", "-m", "app.server.worker"],
                stdin=theirs.fileno(),
                pass_fds=[self._listener.fileno()],
                start_new_session=True,  # Ctrl-C goes to the supervisor alone.
            )
        self._workers.append(_Worker(slot, process, ours))

    def _watch(self, stop: socket.socket, on_ready: Callable[[], None]) -> None:
        serving = False
        while stop not in (readable := _readable(stop, self._workers)):
            for worker in [worker for worker in self._workers if worker in readable]:
                if _hears(worker):
                    continue
                self._workers.remove(worker)
                status = worker.reap()
                if not (worker.ready or serving):
                    raise ConfigError(f"a worker failed to start (status {status}); see the log.")
                log.error(
                    "replacing a worker", extra={"worker": worker.process.pid, "exit": status}
                )
                if not worker.ready:
                    _readable(stop, [], _RETRY_SECONDS)
                self._spawn(worker.slot)
            if not serving and all(worker.ready for worker in self._workers):
                serving = True
                on_ready()
        stop.recv(1)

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
            busy = [worker for worker in busy if worker not in readable or _hears(worker)]
        for worker in self._workers:
            worker.reap()


def _readable(
    stop: socket.socket, workers: list[_Worker], timeout: float | None = None
) -> list[socket.socket | _Worker]:
    watched: list[socket.socket | _Worker] = [stop, *workers]
    return select.select(watched, [], [], timeout)[0]


def _hears(worker: _Worker) -> bool:
    """Read a readable lifeline; false if the worker is gone."""
    with suppress(ConnectionError):
        if worker.lifeline.recv(1):
            worker.ready = True
            return True
    return False
