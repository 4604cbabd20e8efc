"""What is checked before a request reaches a route, with uvicorn and an echo behind it."""

import asyncio
import socket
import threading
import time
from functools import partial
from http.client import HTTPResponse

import httpx
import pytest
import uvicorn
from starlette.requests import Request
from starlette.responses import Response

from app.server import connection
from tests.api.wire import refusal
from tests.support.service import PATIENCE

POST = b"POST / HTTP/1.1\r\nHost: localhost\r\n"
OFFER = b"Connection: Upgrade\r\nUpgrade: h2c\r\n"
SIZED = b"Content-Length: 5\r\n\r\nhello"
CHUNKED = b"Transfer-Encoding: Chunked\r\n\r\n2;a=b\r\nhe\r\n3\r\nllo\r\n0\r\nX: y\r\n\r\n"


async def echo(scope, receive, send):
    request = Request(scope, receive)
    body = await request.body()
    await asyncio.sleep(float(request.query_params.get("wait", 0)))
    await Response(body)(scope, receive, send)


@pytest.fixture(scope="module")
def address():
    protocol = partial(connection.Connection, max_head_bytes=1024)
    app = connection.through_connection(echo)
    server = uvicorn.Server(
        uvicorn.Config(app, http=protocol, ws="none", lifespan="off", log_config=None)
    )
    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=server.run, args=[[listener]])
        thread.start()
        yield listener.getsockname()
        server.should_exit = True
        thread.join()


@pytest.fixture
def connect(address):
    return partial(socket.create_connection, address, timeout=PATIENCE)


def answer(client) -> httpx.Response:
    with HTTPResponse(client) as raw:
        raw.begin()
        return httpx.Response(raw.status, headers=raw.getheaders(), content=raw.read())


@pytest.mark.parametrize("step", [1, 7, 1000])
def test_pipelined_bodies_arrive_whole_however_they_are_cut(connect, step):
    heads = [POST, POST + OFFER]
    data = b"".join(head + body for head in heads for body in (SIZED, CHUNKED))
    data += POST + b"Connection: close\r\n" + SIZED
    with connect() as client:
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for start in range(0, len(data), step):
            client.sendall(data[start : start + step])
            time.sleep(0.0005)
        answers = b"".join(iter(partial(client.recv, 4096), b""))
    assert answers.count(b" 200 OK") == answers.count(b"\r\n\r\nhello") == 5


@pytest.mark.parametrize(
    "data",
    [
        b"hello\r\n\r\n",
        b"CONNECT / HTTP/1.1\r\n\r\n",
        "GET /é HTTP/1.1\r\n\r\n".encode(),
        POST + b"Content-Length: 5\r\n" + CHUNKED,
        POST + b"Transfer-Encoding: gzip\r\n\r\nhello",
    ],
)
def test_what_is_not_http_is_refused_with_a_problem(connect, data):
    with connect() as client:
        client.sendall(data)
        refusal(answer(client), 400, "not valid HTTP")


def test_request_that_a_route_has_read_is_answered_before_a_later_fault(connect):
    with connect() as client:
        client.sendall(POST.replace(b"/", b"/?wait=0.5", 1) + b"Expect: 100-continue\r\n" + SIZED)
        assert client.recv(64).startswith(b"HTTP/1.1 100")
        client.sendall(b" world")
        answers = b"".join(iter(partial(client.recv, 4096), b""))
    assert answers.startswith(b"HTTP/1.1 200") and b"helloHTTP/1.1 400" in answers


@pytest.mark.parametrize("before", [b"", POST + SIZED], ids=["first", "second"])
def test_head_that_trickles_is_cut_off(connect, monkeypatch, before):
    monkeypatch.setattr(connection, "IDLE_SECONDS", 0.3)
    with connect() as client:
        client.sendall(before + POST)
        with pytest.raises(ConnectionError):
            for _ in range(100):
                client.sendall(b"x")
                time.sleep(0.05)


def test_only_an_idle_connection_is_closed(connect, monkeypatch):
    monkeypatch.setattr(connection, "IDLE_SECONDS", 0.3)
    with connect() as silent, connect() as waiting:
        waiting.sendall(POST.replace(b"/", b"/?wait=0.5", 1) + SIZED)
        assert answer(waiting).text == "hello"
        assert silent.recv(1) == waiting.recv(1) == b""
