"""Reading answers, and sending requests piece by piece."""

import http.client
import socket
from typing import Self

import httpx

from sketch import Sketch
from tests.support.service import PATIENCE, Service


def ok(response: httpx.Response):
    assert response.is_success, response.text
    return response.json()


def totals(response: httpx.Response) -> list[tuple[str, float]]:
    return [(item["key"], item["estimate"]) for item in ok(response)["items"]]


def refusal(response: httpx.Response, status: int, *words: str) -> dict:
    """The problem document, which must have this status and name these words."""
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    problem = response.json()
    assert problem["status"] == status and problem["title"] and problem["type"]
    for word in words:
        assert word in problem["detail"]
    return problem


def download(client: httpx.Client, path: str, **params) -> Sketch:
    response = client.get(f"{path}/snapshot", params=params)
    assert response.is_success, response.text
    return Sketch.from_bytes(response.content)


def local(keys, deltas=1, **settings) -> Sketch:
    sketch = Sketch(**settings)
    sketch.update(keys, deltas)
    return sketch


def name_of(path: str) -> str:
    return path.rpartition("/")[2]


class Post:
    """A POST whose body the test sends when it likes; chunked unless given a length."""

    def __init__(self, service: Service, path: str, *headers: str, length: int | None = None):
        self.socket = socket.create_connection(("127.0.0.1", service.port), timeout=PATIENCE)
        self._chunked = length is None
        framing = "Transfer-Encoding: chunked" if self._chunked else f"Content-Length: {length}"
        lines = [f"POST {path} HTTP/1.1", "Host: localhost", framing, *headers, "", ""]
        self.socket.sendall("\r\n".join(lines).encode())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.socket.close()

    def send(self, data: bytes) -> None:
        self.socket.sendall(b"%x\r\n%b\r\n" % (len(data), data) if self._chunked else data)

    def finish(self) -> httpx.Response:
        self.send(b"")
        return self.answer()

    def answer(self) -> httpx.Response:
        with http.client.HTTPResponse(self.socket) as raw:
            raw.begin()
            return httpx.Response(raw.status, headers=raw.getheaders(), content=raw.read())
