"""The life of the processes: workers, crashes, outages and stopping."""

import os
import shutil
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import httpx
import psutil
import pytest
import redis
from prometheus_client.parser import text_string_to_metric_families

from tests.api.wire import Post, download, local, name_of, ok, refusal, totals
from tests.support.service import (
    COMMAND,
    PATIENCE,
    Service,
    environment,
    eventually,
    is_running,
    service_links,
)


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    """Two workers of the installed script, among Kubernetes' variables and a foreign `app`."""
    folder = tmp_path_factory.mktemp("serve")
    for name in "app", "sketch":
        (folder / name).mkdir()
        (folder / name / "__init__.py").write_text(f"raise SystemExit('the wrong {name}')")
    env = {"TOPSKETCH_DRAIN_SECONDS": "3", "TOPSKETCH_REDIS_TIMEOUT_SECONDS": "1.5"}
    env |= service_links("TOPSKETCH") | service_links("TOPSKETCH_REDIS")
    service = Service(folder, workers=2, env=env | {"PYTHONPATH": str(folder)})
    service.command = [str(Path(sys.executable).with_name("topsketch"))]
    with service:
        yield service


@contextmanager
def paused(pid: int):
    os.kill(pid, signal.SIGSTOP)
    try:
        eventually(lambda: psutil.Process(pid).status() == psutil.STATUS_STOPPED)
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


@pytest.fixture
def workers(service):
    """A connection to each worker, made while the other cannot accept."""
    clients = []
    for other in service.worker_pids():
        with paused(other):
            clients.append(httpx.Client(base_url=service.url, timeout=PATIENCE, trust_env=False))
            ok(clients[-1].get("/healthz"))
    yield clients
    for client in clients:
        client.close()


@pytest.fixture
def redis_url(service) -> str:
    connections = psutil.Process(service.redis_pid()).net_connections("unix")
    return f"unix://{next(each.laddr for each in connections if each.laddr)}"


def metrics_folder(service: Service) -> Path:
    return Path(psutil.Process(service.worker_pids()[0]).environ()["PROMETHEUS_MULTIPROC_DIR"])


def sample(client: httpx.Client, name: str, **labels: str) -> float:
    families = text_string_to_metric_families(client.get("/metrics").text)
    found = [s for family in families for s in family.samples if s.name == name]
    return sum(s.value for s in found if s.labels.items() >= labels.items())


def test_each_worker_reads_the_others_writes(workers, create):
    path = create(shards=3)
    for count in range(1, 7):
        ok(workers[count % 2].post(f"{path}/updates", json={"key": 7}))
        for worker in workers:
            assert totals(worker.get(f"{path}/top")) == [("7", count)]


def test_concurrent_single_updates_are_each_counted_once(service, http, create):
    path = create()
    with ThreadPoolExecutor(16) as pool:
        answers = pool.map(lambda n: ok(http.post(f"{path}/updates", json={"key": n})), range(300))
        assert all(answer == {"accepted": 1} for answer in answers)
    assert download(http, path) == local(range(300))


def test_metrics_add_up_over_workers(workers, create):
    path = create()
    series = [
        ("topsketch_updates_total", {}, 6),
        ("topsketch_sketch_updates_total", {"sketch": name_of(path)}, 6),
        ("topsketch_request_seconds_count", {"route": "updates"}, 4),
        ("topsketch_errors_total", {"route": "other", "status": "404"}, 2),
    ]
    before = [sample(workers[0], name, **labels) for name, labels, _ in series]
    for number, worker in enumerate(workers):
        headers = {"idempotency-key": str(number)}
        for _ in range(2):
            ok(worker.post(f"{path}/updates", json={"keys": [1, 2, 3]}, headers=headers))
        refusal(worker.get(f"/unbounded/{number}"), 404)
    for worker in workers:
        for (name, labels, rise), start in zip(series, before, strict=True):
            assert sample(worker, name, **labels) == start + rise
        text = worker.get("/metrics").text
        assert "unbounded" not in text
        assert "topsketch_backlog_bytes{" in text and "topsketch_checkpoint_age_seconds{" in text


@pytest.mark.parametrize(
    "taken", ["", "counter_*", "histogram_*"], ids=["folder", "some", "others"]
)
def test_metrics_go_on_once_their_files_are_cleaned_away(service, workers, create, tmp_path, taken):
    path, folder = create(), metrics_folder(service)
    if taken:
        for file in [*folder.glob(taken)]:
            file.unlink()
    else:
        shutil.rmtree(folder.rename(tmp_path / "gone"))
    assert workers[0].get("/metrics").status_code == 200
    # The second worker is never scraped, so it has to notice by itself.
    eventually(lambda: len([*folder.glob(taken or "*_*")]) >= (2 if taken else 4))
    series = [
        ("topsketch_updates_total", {}),
        ("topsketch_request_seconds_count", {"route": "updates"}),
    ]
    before = [sample(workers[0], name, **labels) for name, labels in series]
    for worker in workers:
        ok(worker.post(f"{path}/updates", json={"key": 1}))
    assert [sample(workers[0], name, **labels) - 2 for name, labels in series] == before


def test_second_service_warns_of_eviction_and_answers_alike(redis_url, http, create, tmp_path):
    path = create()
    with redis.Redis.from_url(redis_url) as server:
        server.config_set("maxmemory-policy", "allkeys-lru")
    with Service(tmp_path, redis_url=redis_url) as second:
        eventually(lambda: "allkeys-lru" in second.log)
        for client in http, second.http:
            ok(client.post(f"{path}/updates", json={"key": 7}, headers={"idempotency-key": "a"}))
            ok(client.post(f"{path}/updates", json={"key": 8}))
        assert download(http, path) == download(second.http, path) == local([7, 8, 8])
        second.process.send_signal(signal.SIGINT)
        assert second.process.wait(PATIENCE) == 0
        assert second.exceptions() == []


def test_lost_data_is_reported_and_never_read_as_zero(redis_url, http, create):
    path = create()
    ok(http.post(f"{path}/updates", json={"key": 7}))
    assert totals(http.get(f"{path}/top")) == [("7", 1)]
    with redis.Redis.from_url(redis_url) as server:
        server.delete(*server.keys(f"*:{name_of(path)}:*"))
    refusal(http.get(f"{path}/top"), 500, name_of(path))
    [listed] = ok(http.get("/v1/sketches"))["sketches"]
    assert listed["damage"] and listed["updates"] is None
    assert sample(http, "topsketch_damaged", sketch=name_of(path)) == 1


@pytest.mark.parametrize(
    ("folder", "words"), [("data", "another topsketch service"), ("other", "choose another --port")]
)
def test_taken_folder_or_port_is_refused_clearly(service, folder, words):
    command = [*COMMAND, "serve", "--port", str(service.port), "--data-dir", folder]
    run = subprocess.run(
        command, cwd=service.folder, env=environment(), capture_output=True, text=True, timeout=60
    )
    assert run.returncode != 0
    assert words in run.stderr and "Traceback" not in run.stderr


def test_waiting_for_replicas_of_the_bundled_server_is_refused(tmp_path):
    command = [*COMMAND, "serve", "--port", "0", "--wait-replicas", "1"]
    run = subprocess.run(
        command, cwd=tmp_path, env=environment(), capture_output=True, text=True, timeout=60
    )
    assert run.returncode == 1 and "no replicas" in run.stderr
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("size", [100_000, 5_000_000])
def test_long_url_gets_431(service, size):
    with Post(service, "/v1/sketches?" + "x" * size) as post:
        refusal(post.answer(), 431, "TOPSKETCH_MAX_HEAD_BYTES")


@pytest.mark.parametrize("route", ["updates", "stream"])
def test_body_that_outruns_its_length_is_refused_whole(service, http, create, route):
    path = create()
    with Post(service, f"{path}/{route}", "Expect: 100-continue", length=4) as post:
        assert post.socket.recv(64).startswith(b"HTTP/1.1 100")
        post.send(b"1\n2\n3\n4\n")
        refusal(post.answer(), 400)
    with socket.create_connection(("127.0.0.1", service.port), timeout=PATIENCE) as client:
        head = f"POST {path}/{route} HTTP/1.1\r\nHost: localhost\r\nContent-Length: 4\r\n\r\n"
        client.sendall(head.encode() + b"1\n2\n3\n4\n")
        assert client.recv(64).startswith(b"HTTP/1.1 400")
    ok(http.post(f"{path}/updates", json={"key": 9}))
    assert download(http, path) == local([9])


def test_bad_chunk_is_answered_with_what_was_committed(service, http, create):
    path = create()
    with Post(service, f"{path}/stream") as stream:
        stream.send(b'{"key": 1}\n')
        eventually(lambda: ok(http.get(path))["updates"] == 1)
        stream.socket.sendall(b'b\r\n{"key": 2}\n\r\nno size\r\n')
        assert refusal(stream.answer(), 400)["accepted"] == 1
        assert stream.socket.recv(64) == b""
    assert download(http, path) == local([1])


def test_outage_is_reported_honestly_and_passes(service, http, create):
    path = create()
    with Post(service, f"{path}/stream") as stream:
        stream.send(b'{"key": 1}\n')
        eventually(lambda: ok(http.get(path))["updates"] == 1)
        with paused(service.redis_pid()), ThreadPoolExecutor() as pool:
            stream.send(b'{"key": 1}\n{"key": 1}\n')
            ready, top, metrics = pool.map(http.get, ["/readyz", f"{path}/top", "/metrics"])
            ok(http.get("/healthz"))
            problem = refusal(stream.answer(), 503)
    assert "Idempotency" not in refusal(ready, 503)["detail"]
    assert top.status_code == 503 and top.headers["retry-after"] == "1"
    assert "topsketch_store_up 0" in metrics.text
    assert (problem["accepted"], problem["uncertain"]) == (1, 2)
    eventually(lambda: http.get("/readyz").is_success and http.get(path).is_success)
    assert ok(http.get(path))["updates"] in (1, 3)


def test_killed_workers_are_replaced_and_their_counts_kept(service, http, create):
    path = create()
    ok(http.post(f"{path}/updates", json={"key": 7}))
    counted, killed = sample(http, "topsketch_updates_total"), service.worker_pids()
    for pid in killed:
        os.kill(pid, signal.SIGKILL)
    eventually(lambda: len(set(service.worker_pids()) - set(killed)) == 2)
    assert download(http, path) == local([7])
    assert sample(http, "topsketch_updates_total") == counted


def test_same_command_recovers_from_kill_9(service, http, create):
    path = create(key_type="text")
    ok(http.post(f"{path}/updates", json={"keys": ["a", "b", "a"]}))
    workers, valkey = service.worker_pids(), service.redis_pid()
    service.kill()
    eventually(lambda: not is_running(valkey))
    service.start()
    assert not any(map(is_running, workers))
    assert totals(http.get(f"{path}/top")) == [("a", 2), ("b", 1)]


@pytest.mark.parametrize("to_all", [False, pytest.param(True, marks=pytest.mark.long)])
def test_sigterm_finishes_requests_ends_streams_and_leaves_nothing(service, http, create, to_all):
    path, children = create(), [*service.worker_pids(), service.redis_pid()]
    url = f"{path}/updates"
    with (
        Post(service, url, "Expect: 100-continue") as batch,
        Post(service, url, "Expect: 100-continue") as stalled,
        Post(service, f"{path}/stream") as endless,
    ):
        for post in batch, stalled:
            assert post.socket.recv(64).startswith(b"HTTP/1.1 100")
        endless.send(b'{"key": 1}\n')
        eventually(lambda: ok(http.get(path))["updates"] == 1)
        for pid in children if to_all else ():  # as systemd does
            os.kill(pid, signal.SIGTERM)
            os.kill(pid, signal.SIGHUP)
        service.process.terminate()
        eventually(lambda: "draining" in service.log)
        batch.send(b'{"key": 2}')
        assert ok(batch.finish()) == {"accepted": 1}
        assert refusal(endless.answer(), 503, "stopping")["accepted"] == 1
        refusal(stalled.answer(), 503, "stopped")
    assert service.process.wait(PATIENCE) == 0
    assert not any(map(is_running, children))
    assert "restarting" not in service.log
    service.start()
    assert download(http, path) == local([1, 2])
    assert service.exceptions() == []
