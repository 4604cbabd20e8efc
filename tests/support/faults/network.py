"""Faults of a connection, or of the bytes on it."""

import http.client
import json
import socket
import time
import uuid

from tests.support.faults.deployments import Bundled, Deployment, OneRedis
from tests.support.faults.ledger import Columns, random_updates
from tests.support.faults.writers import Write
from tests.support.proxy import Proxy
from tests.support.service import PATIENCE, eventually

_PLAIN = "/v1/sketches/plain"


def cut_client_reply(deployment: Deployment) -> None:
    """Reply to a client lost after the write"""
    _cut(deployment, deployment.front, b"/updates")


def cut_redis_reply(deployment: OneRedis) -> None:
    """Reply from Redis lost after the write"""
    _cut(deployment, deployment.back, b'"writes"' if deployment.rng.integers(3) else b'"retired"')


def strand_pool(deployment: OneRedis) -> None:
    """Every connection to Redis dropped in silence"""
    deployment.aim()
    deployment.back.strand()


def leave(deployment: Deployment) -> None:
    """A client that leaves during or just after its body, and retries"""
    rng, key = deployment.rng, uuid.uuid4().hex
    updates = random_updates(rng, 20_000)
    body = json.dumps(updates).encode()
    headers = f"Idempotency-Key: {key}", f"Content-Length: {len(body)}"
    with begin_post(deployment, f"{_PLAIN}/updates", *headers) as connection:
        connection.sendall(body if rng.integers(3) else body[: rng.integers(len(body))])
        time.sleep(rng.uniform(0, 0.02))
    retry = Write("plain", "updates", key, body)
    deployment.writers.insist(lambda: retry.send(deployment.service.http))
    deployment.ledger.add("plain", updates)


def understate_length(deployment: Bundled) -> None:
    """A `Content-Length` that is too short"""
    updates = random_updates(deployment.rng, 200)
    lines, announced = _lines(updates), deployment.rng.integers(1, 200)
    start, rest = b"".join(lines[:announced]), b"".join(lines[announced:])
    with begin_post(deployment, f"{_PLAIN}/updates", f"Content-Length: {len(start)}") as connection:
        for part in [start + rest] if deployment.rng.integers(2) else [start, rest]:
            connection.sendall(part)
            time.sleep(deployment.rng.uniform(0, 0.01))
        deployment.ledger.add("plain", updates, first=_accepted(connection))


def send_bad_chunk(deployment: Bundled) -> None:
    """A bad chunk in a stream"""
    updates = random_updates(deployment.rng, 200)
    lines = _lines(updates)
    with begin_post(deployment, f"{_PLAIN}/stream", "Transfer-Encoding: chunked") as connection:
        for chunk in b"".join(lines[:100]), b"".join(lines[100:]):
            connection.sendall(b"%x\r\n%b\r\n" % (len(chunk), chunk))
            time.sleep(deployment.rng.uniform(0, 1))  # A stream commits about once a second.
        connection.sendall(b"not a length\r\n")
        deployment.ledger.add("plain", updates, first=_accepted(connection))


def begin_post(deployment: Deployment, path: str, *headers: str) -> socket.socket:
    """A connection on which the head of a request has been sent."""
    connection = socket.create_connection(("127.0.0.1", deployment.service.port), PATIENCE)
    head = [f"POST {path} HTTP/1.1", "Host: localhost", *headers, "", ""]
    connection.sendall("\r\n".join(head).encode())
    return connection


def _cut(deployment: Deployment, proxy: Proxy, request: bytes) -> None:
    lost = proxy.replies_lost

    def cut() -> bool:
        # Armed anew each time: the doomed request may die before it is answered.
        if proxy.replies_lost == lost:
            proxy.cut_next(request)
        return proxy.replies_lost > lost

    with deployment.writers.hurried():
        eventually(cut)


def _lines(updates: Columns) -> list[bytes]:
    return [b'{"key": %d, "delta": %d}\n' % pair for pair in zip(*updates.values(), strict=True)]


def _accepted(connection: socket.socket) -> int:
    """How many updates the answer owns up to."""
    with http.client.HTTPResponse(connection) as response:
        response.begin()
        answer = json.load(response)
    assert response.status in (200, 400, 429), answer
    return answer.get("accepted", 0)
