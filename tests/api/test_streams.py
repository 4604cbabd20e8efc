"""Bodies that are committed as they arrive."""

import itertools
from contextlib import ExitStack

import numpy as np
import pytest

from tests.api.wire import Post, download, local, ok, refusal
from tests.support.service import eventually


def await_count(http, path: str, count: int) -> None:
    eventually(lambda: ok(http.get(path))["updates"] == count)


@pytest.mark.parametrize(("head", "line"), [(b"", b'{"key": 7}\n'), (b"key,delta\n", b"7,1\n")])
def test_trickle_is_committed_while_the_stream_stays_open(service, http, create, head, line):
    path = create()
    with Post(service, f"{path}/stream") as post:
        post.send(head + line + line[:2])
        await_count(http, path, 1)
        post.send(line[2:])
        await_count(http, path, 2)
        assert ok(post.finish()) == {"accepted": 2}


def test_long_stream_cut_anywhere_equals_the_local_sketch(http, create):
    path, keys = create(), np.random.default_rng(2).integers(0, 2**63, 400_000)
    body = "\n".join(map(str, keys.tolist())).encode()
    pieces = (body[start : start + 65_521] for start in range(0, len(body), 65_521))
    assert ok(http.post(f"{path}/stream", content=pieces)) == {"accepted": len(keys)}
    assert download(http, path) == local(keys)


def test_error_reaches_a_client_that_never_stops_sending(http, create):
    path, good = create(), b'{"key": 1}\n' * 5000
    endless = itertools.chain([good, b'{"key": -1}\n'], itertools.repeat(good))
    problem = refusal(http.post(f"{path}/stream", content=endless), 422)
    assert (problem["line"], problem["accepted"]) == (5001, 5000)
    assert download(http, path) == local([1], 5000)


def test_line_cut_by_a_lost_connection_is_not_counted(service, http, create):
    path = create()

    def broken_streams() -> list[str]:
        lines = http.get("/metrics").text.splitlines()
        return [line for line in lines if 'route="stream",status="400"' in line]

    before = broken_streams()
    with Post(service, f"{path}/stream") as post:
        post.send(b"key,delta\n1,5\n2,10")
        await_count(http, path, 1)
    eventually(lambda: broken_streams() != before)
    assert download(http, path) == local([1], 5)


def test_stream_does_not_run_on_into_another_sketch(service, http, create):
    path = create()
    with Post(service, f"{path}/stream") as post:
        post.send(b'{"key": 7}\n')
        await_count(http, path, 1)
        http.delete(path)
        ok(http.put(path, json={"key_type": "text"}))
        post.send(b'{"key": 7}\n')
        assert refusal(post.answer(), 409)["accepted"] == 1
    assert ok(http.get(path))["updates"] == 0


def test_open_streams_leave_threads_for_others_and_are_limited(service, http, create):
    path = create()
    with ExitStack() as stack:
        posts = [stack.enter_context(Post(service, f"{path}/stream")) for _ in range(32)]
        for post in posts:
            post.send(b'{"key": 1}\n')
        await_count(http, path, 32)
        response = http.post(f"{path}/stream", content="1\n")
        assert refusal(response, 429, "TOPSKETCH_MAX_STREAMS")["accepted"] == 0
        ok(http.post(f"{path}/updates", content="1\n"))
        assert download(http, path) == local([1], 33)
        assert all(ok(post.finish()) == {"accepted": 1} for post in posts)


def test_idempotency_key_is_refused_not_ignored(http, create):
    response = http.post(f"{create()}/stream", content="1\n", headers={"idempotency-key": "a"})
    assert refusal(response, 422, "Idempotency-Key")["accepted"] == 0


def test_refusals_before_the_first_line_also_give_the_count(http, create):
    assert refusal(http.post("/v1/sketches/absent/stream", content="1\n"), 404)["accepted"] == 0
    assert refusal(http.post(f"{create()}/stream?kye=a", content="1\n"), 422)["accepted"] == 0
