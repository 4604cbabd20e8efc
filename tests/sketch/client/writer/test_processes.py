"""A writer through the life of its process and the service's: exits, forks and outages."""

import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from sketch.client import Client, WriterCounts
from tests.sketch.client.fixtures import WRITE_TOKEN
from tests.sketch.client.relay import CUT, relay_to
from tests.sketch.client.writer.test_writer import local
from tests.support.redis import RedisServer
from tests.support.service import PATIENCE, Service, eventually

OPENING = """
import asyncio, multiprocessing, os, sys
from sketch.client import AsyncClient, Client
options = {{"url": {url!r}, "token": {token!r}, "trust_env": False}}
writer = Client(**options).writer({name!r}, timeout=120)
"""


@pytest.fixture
def opening(service, client, name):
    client.create(name)
    return OPENING.format(url=service.url, token=WRITE_TOKEN, name=name)


def run(program):
    # From 3.12, Python warns of every fork in a process that has a thread.
    command = [sys.executable, "-W", "ignore:This process", "-c", program]
    result = subprocess.run(command, capture_output=True, text=True, timeout=200, check=False)
    assert (result.returncode, result.stderr) == (0, "")


def test_both_writers_flush_at_exit_and_load_nothing_heavy(client, name, opening):
    run(f"""{opening}
async def main():
    AsyncClient(**options).writer({name!r}, timeout=120).update(1)

writer.update(2, 1.0)
assert writer.flush()
asyncio.run(main())
writer.update(3)
assert not {{"numba", "numpy", "pyarrow"}} & set(sys.modules)
""")

    assert client.snapshot(name) == local([1, 2, 3])


def test_only_the_parent_sends_what_was_pending_at_a_fork(client, name, opening):
    run(f"""{opening}
writer.update(0)
assert writer.flush()
for key in 1, 2:
    writer.update(key)
    if not (child := os.fork()):
        assert writer.counts.pending == 0
        writer.update(10 * key)
        sys.exit()
    assert os.waitpid(child, 0)[1] == 0

writer.update(3)
process = multiprocessing.get_context("fork").Process(target=writer.update, args=[30])
process.start()
process.join()
""")

    assert client.snapshot(name) == local([0, 1, 2, 3, 10, 20, 30])


@pytest.mark.long
@pytest.mark.parametrize("threads", [1, 4])
def test_gunicorn_with_preload_counts_each_request_once(client, name, opening, tmp_path, threads):
    pytest.importorskip("gunicorn")
    (tmp_path / "shop.py").write_text(f"""{opening}
writer.update(1000)
assert writer.flush()
writer.update(1001)

def app(environ, start_response):
    writer.update(int(environ["PATH_INFO"][1:]))
    start_response("200 OK", [])
    return [b"%d" % os.getpid()]
""")
    keys = [n % 37 for n in range(300)]

    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        options = f"--preload --workers 2 --threads {threads} --bind fd://{listener.fileno()}"
        # Threaded workers hang up on waiting connections when they are replaced.
        options += " --max-requests 60" if threads == 1 else ""
        command = [sys.executable, "-m", "gunicorn", *options.split(), "shop:app"]
        home = {"HOME": str(tmp_path)}
        server = subprocess.Popen(command, cwd=tmp_path, env=home, pass_fds=[listener.fileno()])
    try:
        with httpx.Client(timeout=PATIENCE, trust_env=False) as http, ThreadPoolExecutor(6) as pool:
            workers = set(pool.map(lambda n: http.get(f"{url}/{n}").raise_for_status().text, keys))
    finally:
        server.terminate()
        server.wait(PATIENCE)

    assert threads > 1 or len(workers) >= 5
    assert client.snapshot(name) == local([*keys, 1000, 1001])


@pytest.mark.long
def test_outages_longer_than_an_idempotency_key_count_nothing_twice(tmp_path, caplog):
    env = {"TOPSKETCH_IDEMPOTENCY_SECONDS": "0.2"}
    with (
        RedisServer(tmp_path / "redis") as redis,
        Service(tmp_path, redis_url=redis.url, env=env) as service,
        relay_to(service.http) as relay,
        Client(service.url, trust_env=False) as client,
        Client(relay.url, trust_env=False) as flaky,
    ):
        client.create("s")
        [records] = redis.client.keys("*:receipts")

        # A batch that never reached the service is kept until it does, or its writer closes.
        with client.writer("s", timeout=PATIENCE) as writer:
            writer.update(1)
            assert writer.flush()
            service.stop()
            writer.update(2)
            eventually(lambda: "kept for another try" in caplog.text)
            with client.writer("missing", timeout=0) as impatient:
                impatient.update(9)
                eventually(lambda: '"missing" are kept' in caplog.text)
            service.start()
        assert writer.counts == WriterCounts(accepted=2)
        assert impatient.counts == WriterCounts(dropped=1)

        # One whose reply was lost is not sent again once its key is forgotten. Later ones are.
        relay.cues = [CUT, lambda: eventually(lambda: redis.client.hlen(records) == 1)]
        with flaky.writer("s", timeout=PATIENCE) as writer:
            writer.update(3)
            eventually(lambda: relay.writes)
            writer.update(4)
        assert writer.counts == WriterCounts(accepted=1, uncertain=1)

        assert client.snapshot("s") == local([1, 2, 3, 4])
