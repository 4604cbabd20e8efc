"""An HTTP relay on the loopback address that fails on cue."""

import json
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

import httpx

PASS = "pass the request on"
CUT = "pass the request on, then hang up instead of replying"
DROP = "hang up without passing the request on"


@dataclass
class Relay:
    """Each write takes the next cue: one of the above, a status or a problem to answer with, or a
    function to call before passing the request on.
    """

    url: str = ""
    cues: list[str | int | dict[str, Any] | Callable[[], None]] = field(default_factory=list)
    retry_after: str | None = None
    writes: list[Message] = field(default_factory=list)

    @property
    def keys(self) -> list[str]:
        return [headers["idempotency-key"] for headers in self.writes]


@contextmanager
def relay_to(upstream: httpx.Client) -> Iterator[Relay]:
    relay = Relay()

    class Handler(BaseHTTPRequestHandler):
        def answer(self) -> None:
            body = self.rfile.read(int(self.headers["content-length"] or 0))
            cue = PASS
            if self.command in ("POST", "DELETE"):
                relay.writes.append(self.headers)
                cue = relay.cues.pop(0) if relay.cues else PASS
            if callable(cue):
                cue()
                cue = PASS
            if isinstance(cue, int):
                self.reply(cue, b"<html>not now</html>")
            elif isinstance(cue, dict):
                self.reply(cue["status"], json.dumps(cue).encode())
            elif cue != DROP:
                headers = {k: v for k, v in self.headers.items() if k.lower() != "host"}
                answer = upstream.request(self.command, self.path, content=body, headers=headers)
                if cue == PASS:
                    self.reply(answer.status_code, answer.content)

        def reply(self, status: int, body: bytes) -> None:
            self.send_response_only(status)
            if relay.retry_after:
                self.send_header("retry-after", relay.retry_after)
            self.send_header("content-length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        do_GET = do_PUT = do_POST = do_DELETE = answer

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        relay.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield relay
        finally:
            server.shutdown()
