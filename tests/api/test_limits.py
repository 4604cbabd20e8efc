"""Each limit, set low, refuses and then lets the service go on."""

import gzip
import socket
from contextlib import ExitStack

import pytest
import redis

from tests.api.wire import Post, download, local, name_of, ok, refusal, totals
from tests.support.service import Service, eventually

LIMITS = {
    "MAX_BODY_BYTES": "1MiB",
    "MAX_DECOMPRESSED_BYTES": "2MiB",
    "MAX_BUFFERED_BYTES": "1MiB",
    "MAX_BATCH_UPDATES": "100000",
    "MAX_HEAD_BYTES": "8KiB",
    "MAX_LINE_BYTES": "1KiB",
    "MAX_KEY_BYTES": "100",
    "MAX_NESTING": "4",
    "MAX_REQUESTS": "4",
    "MAX_SKETCHES": "3",
    "MAX_SKETCH_BYTES": "4MiB",
    "MAX_WINDOW_BYTES": "16MiB",
    "MAX_IDEMPOTENCY_KEYS": "2",
    "MAX_BACKLOG_BYTES": "256KiB",
    "CACHE_BYTES": "1",
    "BODY_IDLE_SECONDS": "1.5",
    "STREAM_IDLE_SECONDS": "1.5",
    "ALLOWED_HOSTS": "one.example, two.example",
}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    env = {f"TOPSKETCH_{name}": value for name, value in LIMITS.items()}
    with Service(tmp_path_factory.mktemp("limits"), env=env) as service:
        yield service


def test_large_body_is_refused_before_it_is_sent(service, create):
    with Post(service, f"{create()}/updates", length=2**40) as post:
        refusal(post.answer(), 413, "1 MiB", "stream", "TOPSKETCH_MAX_BODY_BYTES")


def test_body_of_unstated_length_is_limited_but_a_stream_is_not(http, create):
    path, pieces = create(), [b"1234567\n" * 8192] * 40
    refusal(http.post(f"{path}/updates", content=iter(pieces)), 413)
    assert ok(http.post(f"{path}/stream", content=iter(pieces))) == {"accepted": 8192 * 40}


@pytest.mark.parametrize("route", ["updates", "merge"])
def test_small_body_cannot_unpack_to_a_large_one(http, create, route):
    body, headers = gzip.compress((b"1" + b" " * 99 + b"\n") * 2**16), {"content-encoding": "gzip"}
    refusal(http.post(f"{create()}/{route}", content=body, headers=headers), 413, "2 MiB")


@pytest.mark.parametrize(
    ("body", "word"),
    [
        ("key,note\na," + "x" * 5000 + "\n", "1024"),
        ('{"key": "' + "x" * 101 + '"}', "100"),
        ('{"key": ' + "[" * 9 + "]" * 9 + "}", "nest"),
        ("1\n" * 100_001, "updates"),
    ],
    ids=["line", "key", "nesting", "updates"],
)
def test_contents_of_a_body_are_limited(http, create, body, word):
    refusal(http.post(f"{create(key_type='text')}/updates", content=body), 413, word)


def test_size_and_number_of_sketches(http, create):
    refusal(http.put("/v1/sketches/a", json={"k": 100}), 422, "4 MiB", "MAX_SKETCH_BYTES")
    refusal(http.put("/v1/sketches/a", json={"window": {"keep": 1000}}), 422, "16 MiB")
    for _ in range(3):
        create()
    refusal(http.put("/v1/sketches/a"), 422, "3", "TOPSKETCH_MAX_SKETCHES")


def test_full_backlog_refuses_writes_until_it_is_folded(service, http, create):
    path, keys = create(), [2**40 + number for number in range(40_000)]
    with redis.Redis(unix_socket_path=(service.data_dir / "server.lock").read_text()) as server:
        [head] = server.keys(f"topsketch:*:{name_of(path)}:*:head")
        server.hset(head, mapping={"lease_holder": "a slow worker", "lease_until": 2**50})
        ok(http.post(f"{path}/updates", json={"keys": keys}))
        refused = http.post(f"{path}/updates", json={"key": 1})
        server.hdel(head, "lease_holder", "lease_until")
    refusal(refused, 429, "256 KiB")
    assert refused.headers["retry-after"] == "1"
    eventually(lambda: http.post(f"{path}/updates", json={"key": 2}).is_success)
    assert download(http, path) == local([*keys, 2], 1)


def test_sketches_that_do_not_fit_the_cache_are_read_again(http, create):
    paths = create(), create()
    for turn in 1, 2:
        for key, path in enumerate(paths):
            ok(http.post(f"{path}/updates", json={"key": key}))
            assert totals(http.get(f"{path}/top")) == [(str(key), turn)]


def test_idempotency_keys_are_never_forgotten_early(http, create):
    url = f"{create()}/updates"
    answers = [http.post(url, json={"key": 1}, headers={"idempotency-key": k}) for k in "abca"]
    assert [answer.status_code for answer in answers] == [200, 200, 429, 200]


@pytest.mark.parametrize(
    ("stalled", "sent", "setting"),
    [(4, 1, "TOPSKETCH_MAX_REQUESTS"), (1, 1_000_000, "TOPSKETCH_MAX_BUFFERED_BYTES")],
)
def test_busy_worker_sheds_load_and_stays_healthy(service, http, create, stalled, sent, setting):
    url, body = f"{create()}/updates", b"1\n" * 50_000
    with ExitStack() as stack:

        def refused():
            # The probe may itself crowd out a stalled request, so each round stalls afresh.
            stack.close()
            for _ in range(stalled):
                stack.enter_context(Post(service, url)).send(b" " * sent)
            ok(http.get("/healthz"))
            response = http.post(url, content=body)
            return response.status_code == 429 and setting in response.text and response

        assert eventually(refused).headers["retry-after"] == "1"
        ok(http.get("/healthz"))
    eventually(lambda: http.post(url, content=body).status_code != 429)
    assert ok(http.post(url, content=body)) == {"accepted": 50_000}


def test_large_answer_needs_room_in_the_buffers(service, http, create):
    path, keys = create(), list(range(50_000))
    ok(http.post(f"{path}/updates", json={"keys": keys}))
    with Post(service, f"{path}/updates") as stalled:
        stalled.send(b" " * 2**20)
        eventually(lambda: http.get(f"{path}/snapshot").status_code == 429)
        refusal(http.get(f"{path}/snapshot"), 429, "TOPSKETCH_MAX_BUFFERED_BYTES")
    eventually(lambda: http.get(f"{path}/snapshot").is_success)
    assert download(http, path) == local(keys)


def test_stalled_bodies_time_out(service, create):
    path = create()
    with Post(service, f"{path}/updates", length=99) as batch, Post(service, f"{path}/stream") as s:
        s.send(b'{"key": 1}\n{"ke')
        refusal(batch.answer(), 408)
        assert refusal(s.answer(), 408)["accepted"] == 1


def test_headers_that_never_end_are_cut_off(service):
    with socket.create_connection(("127.0.0.1", service.port), timeout=60) as connection:
        connection.sendall(b"GET /healthz HTTP/1.1\r\nX: " + b"x" * 9000)
        assert connection.recv(4096).startswith(b"HTTP/1.1 431")


def test_further_host_names_can_be_allowed(http):
    ok(http.get("/v1/sketches", headers={"host": "two.example:81"}))
    refusal(http.get("/v1/sketches", headers={"host": "three.example"}), 403, "ALLOWED_HOSTS")
