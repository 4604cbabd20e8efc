"""What the requests of one worker share."""

import asyncio
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import ParamSpec, TypeVar

from app.api.access import Access
from app.api.inline import Inline
from app.api.metrics import Metrics
from app.api.quotas import Quota
from app.api.reuse import Answers
from app.config import Config
from app.readers import ReadLimits
from app.store import Store

P = ParamSpec("P")
T = TypeVar("T")


class Lane:
    """A few threads for work that must stay off the event loop."""

    def __init__(self, name: str, threads: int) -> None:
        self._threads = ThreadPoolExecutor(threads, name)

    def run(self, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> asyncio.Future[T]:
        return asyncio.wrap_future(self._threads.submit(work, *args, **kwargs))

    def close(self) -> None:
        self._threads.shutdown(wait=False)


class Service:
    def __init__(self, config: Config, store: Store, metrics: Metrics) -> None:
        self.config = config
        self.store = store
        self.metrics = metrics
        self.access = Access(config)
        self.requests = Quota(config, "max_requests", "requests in flight")
        self.streams = Quota(config, "max_streams", "open streams")
        self.buffers = Quota(config, "max_buffered_bytes", "bytes of bodies in memory")
        self.answers = Answers(config.cache_bytes // 16)
        self.combining = asyncio.Lock()
        self.read_limits = ReadLimits(
            decompressed_bytes=config.max_decompressed_bytes,
            line_bytes=config.max_line_bytes,
            key_bytes=config.max_key_bytes,
            nesting=config.max_nesting,
            columns=config.max_columns,
            block_bytes=config.max_decompressed_bytes,
            spool_bytes=config.max_spool_bytes,
            updates=config.max_batch_updates,
        )
        self.stream_limits = replace(
            self.read_limits, decompressed_bytes=None, block_bytes=config.max_body_bytes
        )
        self.inline = Inline(self.read_limits)
        self.streams_end = math.inf
        # Short work never queues behind long work, whose few threads also bound its memory.
        self.light = Lane("light", 4)
        self.heavy = Lane("heavy", 2)

    def begin_drain(self) -> None:
        """Give open streams half of the time to end; the rest is for their last commits."""
        self.streams_end = time.monotonic() + self.config.drain_seconds / 2
