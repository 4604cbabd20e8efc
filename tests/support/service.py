"""A real `topsketch serve` process on a free port of the loopback address."""

import itertools
import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Self, TypeVar

import httpx
import psutil

T = TypeVar("T")

COMMAND = [sys.executable, "-P", "-c", "from app.cli import main; main()"]
# Long enough for every kernel to compile on a busy machine.
PATIENCE = 120


@cache
def _own_ports(pid: int) -> Iterator[int]:
    """A range for each test process, below those that the system hands out by itself."""
    first = 12_000 + 2000 * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 10)
    ports = itertools.cycle(range(first, first + 2000))
    # 1237 / 2000 is the golden ratio, so processes with nearby numbers start far apart.
    return itertools.islice(ports, pid * 1237 % 2000, None)


def free_port() -> int:
    """One that stays free until its server binds it, and while that server restarts."""
    ports = _own_ports(os.getpid())  # A forked process must not go on with its parent's.
    while True:
        with suppress(OSError), socket.create_server(("127.0.0.1", next(ports))) as probe:
            return probe.getsockname()[1]


def eventually(condition: Callable[[], T], seconds: float = PATIENCE) -> T:
    """The first true value of `condition`. The longer it takes to check, the less often it is."""
    deadline = time.monotonic() + seconds
    while True:
        began = time.monotonic()
        if value := condition():
            return value
        now = time.monotonic()
        assert now < deadline, f"still not so after {seconds} s"
        time.sleep(min(max(4 * (now - began), 0.02), 0.5))


def is_running(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def environment(variables: Mapping[str, str] | None = None) -> dict[str, str]:
    """This process's environment, with `variables` as the only settings of the service."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("TOPSKETCH_")}
    return kept | dict(variables or {})


def service_links(prefix: str) -> dict[str, str]:
    """What Kubernetes sets in a pod for a Service of this name, with one port named http."""
    host, port = "127.0.0.1", "6379"
    url = f"tcp://{host}:{port}"
    links = {"SERVICE_HOST": host, "SERVICE_PORT": port, "SERVICE_PORT_HTTP": port, "PORT": url}
    for suffix, value in {"": url, "_PROTO": "tcp", "_PORT": port, "_ADDR": host}.items():
        links[f"PORT_{port}_TCP{suffix}"] = value
    return {f"{prefix}_{name}": value for name, value in links.items()}


class Service:
    """Runs in `folder`, and keeps its port and data from one start to the next."""

    def __init__(
        self,
        folder: Path,
        *,
        redis_url: str | None = None,
        workers: int = 1,
        env: Mapping[str, str] | None = None,
    ) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.data_dir = folder / "data"
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.env = dict(env or {})
        self.command = COMMAND
        self.arguments = ["serve", "--port", str(self.port), "--workers", str(workers)]
        self.arguments += ["--redis-url", redis_url] if redis_url else ["--data-dir", "data"]
        self.http = httpx.Client(base_url=self.url, timeout=PATIENCE, trust_env=False)
        self.process: subprocess.Popen[bytes] | None = None
        self._log = folder / "service.log"
        self._orphans: list[psutil.Process] = []

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.http.close()
        self.stop()
        for orphan in self._orphans:
            with suppress(psutil.NoSuchProcess):
                orphan.kill()

    @property
    def pid(self) -> int:
        assert self.process is not None
        return self.process.pid

    @property
    def log(self) -> str:
        """Standard output and error of every start so far."""
        return self._log.read_text()

    def exceptions(self) -> list[str]:
        """The end of each line of the log that holds a traceback."""
        return [line[-500:] for line in self.log.splitlines() if "Traceback" in line]

    def start(self) -> None:
        """Return once every worker serves."""
        with self._log.open("ab") as log:
            starts = self.log.count("is serving")
            self.process = process = subprocess.Popen(
                self.command + self.arguments,
                cwd=self.folder,
                env=environment(self.env),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        eventually(lambda: self.log.count("is serving") > starts or process.poll() is not None)
        assert process.poll() is None, f"the service did not start:\n{self.log}"

    def stop(self) -> int | None:
        """Send SIGTERM, and return the exit status."""
        if self.process is None:
            return None
        self.process.terminate()
        try:
            return self.process.wait(60)
        except subprocess.TimeoutExpired:
            self.kill()
            raise

    def kill(self) -> None:
        """Send SIGKILL to the parent alone, as `kill -9` would."""
        assert self.process is not None
        self._orphans += self._children()
        self.process.kill()
        self.process.wait()

    def restart(self) -> None:
        """Stop the service if it runs, and start it again."""
        self.stop()
        self.start()

    def worker_pids(self) -> list[int]:
        return self._pids(lambda child: "app.server.worker" in child.cmdline())

    def redis_pid(self) -> int:
        """The embedded server."""
        return eventually(lambda: self._pids(lambda child: "valkey" in child.name()))[0]

    def _children(self) -> list[psutil.Process]:
        return psutil.Process(self.pid).children(recursive=True)

    def _pids(self, wanted: Callable[[psutil.Process], bool]) -> list[int]:
        pids = []
        for child in self._children():
            with suppress(psutil.NoSuchProcess):
                if child.status() != psutil.STATUS_ZOMBIE and wanted(child):
                    pids.append(child.pid)
        return pids
