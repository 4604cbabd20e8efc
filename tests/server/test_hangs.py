"""A worker that hangs is replaced, and one that only works hard is not."""

import os
import signal
import sys

import httpx
import pytest

from tests.api.wire import ok
from tests.support.service import PATIENCE, Service, eventually, is_running

pytestmark = pytest.mark.long

IMPATIENT = """
from app.cli import main
from app.server import supervisor
supervisor._STALLED_SECONDS, supervisor._SPINNING_CPU_SECONDS = 2, 8
main()
"""
# A signal's handler runs in the thread of the event loop, and so blocks it.
FAULTS = """
import pathlib, signal, time

def work(seconds):
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        pass
    pathlib.Path("worked").touch()

signal.signal(signal.SIGUSR1, lambda *_: time.sleep(600))
signal.signal(signal.SIGUSR2, lambda *_: work(600))
signal.signal(signal.SIGALRM, lambda *_: work(5))
"""


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hangs")
    (folder / "sitecustomize.py").write_text(FAULTS)
    service = Service(folder, env={"PYTHONPATH": str(folder)})
    service.command = [sys.executable, "-P", "-c", IMPATIENT]
    with service:
        yield service


def test_busy_worker_is_left_alone(service):
    [worker] = service.worker_pids()
    os.kill(worker, signal.SIGALRM)
    eventually(lambda: (service.folder / "worked").exists() or not is_running(worker))
    ok(service.http.get("/healthz"))
    assert service.worker_pids() == [worker]


@pytest.mark.parametrize(
    "fault",
    [signal.SIGSTOP, signal.SIGUSR1, signal.SIGUSR2],
    ids=["stopped", "blocked", "spinning"],
)
def test_hung_worker_is_replaced(service, fault):
    [worker] = service.worker_pids()
    os.kill(worker, fault)
    eventually(lambda: not is_running(worker))
    # On a new connection: the worker's own stay open until its last thread has gone.
    ok(httpx.get(f"{service.url}/healthz", timeout=PATIENCE, trust_env=False))
    assert f'"message": "a worker hangs", "worker": {worker}' in service.log
