"""A body that is not framed as its headers say. A 4xx wrote nothing, or says how much it wrote."""

import pytest

from tests.api.wire import Post, download, local, ok, refusal
from tests.support.service import eventually

BAD_CHUNKS = [b"zz\r\n2\n\r\n", b"2\r\n2\n2\n\r\n", b"-2\r\n2\n\r\n"]


@pytest.mark.parametrize("route", ["updates", "stream"])
@pytest.mark.parametrize("lines", [2, 300_000])
def test_short_content_length_is_answered_with_what_was_written(
    service, http, create, route, lines
):
    """The surplus may come too late to be seen, and then the stated length is the request."""
    path, body = create(), b"1\n" * lines
    with Post(service, f"{path}/{route}", length=len(body)) as post:
        post.send(body + b"2\n" * 1000)
        answer = post.answer()
    if answer.is_success:
        assert answer.json() == {"accepted": lines}
    else:
        refusal(answer, 400)
    written = answer.json().get("accepted", 0)
    assert ok(http.get(path))["updates"] == written
    assert download(http, path) == local([1], written)


def test_batch_that_outruns_its_length_is_refused_whole(service, http, create):
    path = create()
    with Post(service, f"{path}/updates", "Expect: 100-continue", length=13) as post:
        assert post.socket.recv(64).startswith(b"HTTP/1.1 100")
        post.send(b"key,delta\n1,500\n")
        refusal(post.answer(), 400, "Content-Length")
    assert ok(http.get(path))["updates"] == 0


@pytest.mark.parametrize("fault", [*BAD_CHUNKS, None])
def test_stream_that_breaks_off_says_what_was_committed(service, http, create, fault):
    path = create()
    with Post(service, f"{path}/stream", length=None if fault else 18) as post:
        post.send(b"key,delta\n1,5\n2,1")
        eventually(lambda: ok(http.get(path))["updates"] == 1)
        post.socket.sendall(fault or b"000\n3,1\n")
        assert refusal(post.answer(), 400, "chunk", "Content-Length")["accepted"] == 1
    assert download(http, path) == local([1], 5)


@pytest.mark.parametrize("fault", BAD_CHUNKS)
def test_batch_with_a_bad_chunk_writes_nothing(service, http, create, fault):
    path = create()
    with Post(service, f"{path}/updates") as post:
        post.send(b"1\n")
        post.socket.sendall(fault + b"0\r\n\r\n")
        refusal(post.answer(), 400)
    assert ok(http.get(path))["updates"] == 0
