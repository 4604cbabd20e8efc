"""The clients of the fault run."""

import itertools
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import httpx
import numpy as np

from sketch import Sketch, WindowedSketch
from tests.support.service import PATIENCE, eventually

WRITERS = 4
SETTINGS = {"k": 4, "universe": 2**32}
WINDOW = {"pane": "1m", "keep": 6, "clock": "event"}

_START_SECONDS = 1_700_000_000


@dataclass
class Outcome:
    """What a run did. It raises instead if the service's state is not exactly what it should be."""

    faults: Counter[str] = field(default_factory=Counter)
    kills_in_checkpoints: int = 0
    requests: int = 0
    updates: int = 0
    retries: int = 0
    replays: int = 0


class Writers:
    """Clients that retry until acknowledged, and keep local sketches of all that was."""

    def __init__(self, url: str, seed: int, outcome: Outcome) -> None:
        self.sketches = {"plain": Sketch(**SETTINGS), "timed": WindowedSketch(**WINDOW, **SETTINGS)}
        self.accepted = Counter[str]()
        self._url, self._seed, self._outcome = url, seed, outcome
        self._lock = threading.Lock()
        self._stopping = threading.Event()
        self._running: list[Future[None]] = []

    def __enter__(self) -> "Writers":
        self._threads = ThreadPoolExecutor(WRITERS)
        self._running = [self._threads.submit(self._write, index) for index in range(WRITERS)]
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._threads.shutdown()
        for writer in self._running:
            writer.result()

    def await_progress(self, requests: int) -> None:
        goal = self._outcome.requests + requests
        eventually(lambda: self._outcome.requests >= goal or any(w.done() for w in self._running))
        for writer in self._running:
            if writer.done():
                writer.result()

    def _write(self, index: int) -> None:
        rng = np.random.default_rng([self._seed, index])
        with httpx.Client(
            base_url=f"{self._url}/v1/sketches/", timeout=60, trust_env=False
        ) as http:
            for turn in itertools.count():
                if self._stopping.wait(0.005):
                    return
                self._request(http, rng, turn, {"Idempotency-Key": f"{index}-{turn}"})

    def _request(
        self, http: httpx.Client, rng: np.random.Generator, turn: int, headers: dict[str, str]
    ) -> None:
        size = rng.choice([1, 50, 2000])
        columns = {"keys": rng.integers(0, 2**32, size), "deltas": rng.integers(-999, 1000, size)}
        kind = rng.choice(["plain", "timed", "merge", "top"], p=[0.5, 0.35, 0.05, 0.1])
        if kind == "top":
            self._insist(lambda: http.get("plain/top"))
        elif kind == "merge":
            other = Sketch(**SETTINGS)
            other.update(**columns)
            body = other.to_bytes()
            self._insist(
                lambda: http.post("plain/merge?subtract=true", content=body, headers=headers)
            )
            self.sketches["plain"] -= other
        else:
            if kind == "timed":
                columns["times"] = _START_SECONDS + turn - rng.integers(0, 500, size)
            lists = {name: column.tolist() for name, column in columns.items()}
            receipt = self._insist(
                lambda: http.post(f"{kind}/updates", json=lists, headers=headers)
            )
            assert receipt["accepted"] + receipt.get("late", 0) == size
            self.sketches[kind].update(**columns)
            with self._lock:
                self.accepted[kind] += receipt["accepted"]
                self._outcome.updates += int(size)

    def _insist(self, request: Callable[[], httpx.Response]) -> Any:
        deadline = time.monotonic() + PATIENCE
        retries = 0
        while True:
            with suppress(httpx.TransportError):
                if (response := request()).status_code not in (429, 503):
                    assert response.status_code == 200, response.text
                    with self._lock:
                        self._outcome.requests += 1
                        self._outcome.retries += retries
                        self._outcome.replays += "idempotent-replayed" in response.headers
                    return response.json()
            assert time.monotonic() < deadline, "the service did not recover"
            retries += 1
            time.sleep(0.05)
