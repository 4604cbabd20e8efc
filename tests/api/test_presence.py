"""Work ends with its client. Each body here is minutes of work, unless it is stopped."""

import os
import signal
import socket
import time

import psutil
import pyarrow as pa
import pytest

from tests.api.wire import Post, download, local, ok
from tests.support.service import Service, eventually

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    env = {"TOPSKETCH_MAX_DECOMPRESSED_BYTES": str(2**50), "TOPSKETCH_REDIS_TIMEOUT_SECONDS": "60"}
    with Service(tmp_path_factory.mktemp("presence"), env=env) as service:
        yield service
        assert service.exceptions() == []


def endless(start: bytes, filler: bytes) -> bytes:
    """Two megabytes of zstd, which hold over 20 GB."""
    frame = pa.compress(filler * (2**24 // len(filler)), "zstd", asbytes=True)
    return pa.compress(start, "zstd", asbytes=True) + frame * (2**21 // len(frame))


def stopped(http, route: str) -> float:
    series = f'topsketch_errors_total{{route="{route}",status="400"}} '
    lines = http.get("/metrics").text.splitlines()
    return sum(float(line.removeprefix(series)) for line in lines if line.startswith(series))


def cpu_seconds(service) -> float:
    return psutil.Process(service.worker_pids()[0]).cpu_times().user


@pytest.mark.parametrize("ended", [True, False], ids=["whole body", "half a body"])
def test_stream_stops_and_keeps_what_it_had_committed(service, http, create, ended):
    path, before = create(), stopped(http, "stream")
    with Post(service, f"{path}/stream") as post:
        post.send(endless(b"7\n", b"7\n"))
        if ended:
            post.send(b"")
        eventually(lambda: ok(http.get(path))["updates"])
    eventually(lambda: stopped(http, "stream") > before)
    assert download(http, path) == local([7], ok(http.get(path))["updates"])


@pytest.mark.parametrize(
    ("query", "start", "filler"),
    [
        ("", b"7\n", b"\n"),
        ("?where=key>7", b"key,delta\n8,1\n", b"7,1\n"),
        ("?skip_bad=true", b'{"key": 7}\n', b'{"key": -1}\n'),
    ],
    ids=["blank lines", "rows left out", "bad rows"],
)
def test_batch_stops_and_writes_nothing(service, http, create, query, start, filler):
    path, before = create(), stopped(http, "updates")
    body = endless(start, filler)
    with Post(service, f"{path}/updates{query}", length=len(body)) as post:
        post.send(body)
        busy = cpu_seconds(service) + 0.5
        eventually(lambda: cpu_seconds(service) > busy)
    eventually(lambda: stopped(http, "updates") > before)
    assert ok(http.get(path))["updates"] == 0


def test_query_whose_client_left_while_it_waited_is_not_worked_out(service, http, create):
    path, redis = create(), service.redis_pid()
    ok(http.get(f"{path}/top?limit=1"))
    os.kill(redis, signal.SIGSTOP)
    try:
        with socket.create_connection(("127.0.0.1", service.port)) as client:
            client.sendall(f"GET {path}/top HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
            for _ in range(2):  # The worker has begun the request by the second answer.
                ok(http.get("/healthz"))
        time.sleep(0.5)
    finally:
        os.kill(redis, signal.SIGCONT)
    eventually(lambda: stopped(http, "top"))
    assert ok(http.get(f"{path}/top"))["items"] == []
