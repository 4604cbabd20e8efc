"""Answers that a worker keeps for the queries that allow an old one, with `max_age`.

An answer's age counts from when work on it began: it has every write acknowledged before then.
Once it is half as old as a query allows, the next one is begun in the background. So while
viewers keep asking, none of them waits, and the work does not grow with their number.
"""

import asyncio
import time
from collections import OrderedDict
from collections.abc import Callable, Coroutine, Hashable
from functools import partial
from typing import Any, NamedTuple

Work = Callable[[], Coroutine[Any, Any, bytes]]

_MOST_ANSWERS = 1000


class _Answer(NamedTuple):
    begun: float
    body: asyncio.Task[bytes]


class Answers:
    """The latest answer to each question. Beyond `capacity` bytes, the least recently used go."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._finished: OrderedDict[Hashable, _Answer] = OrderedDict()
        self._unfinished: dict[Hashable, _Answer] = {}
        self._nbytes = 0

    async def get(self, question: Hashable, max_age: float, work: Work) -> tuple[bytes, float]:
        """An answer that was begun at most `max_age` seconds before this call, and its age."""
        now = time.monotonic()
        answer, following = self._finished.get(question), self._unfinished.get(question)
        if answer and now - answer.begun <= max_age:
            self._finished.move_to_end(question)
            if now - answer.begun > max_age / 2 and not following:
                self._begin(question, work, now)
        elif following and now - following.begun <= max_age:
            answer = following
        else:
            answer = self._begin(question, work, now)
        # Others may be waiting for it too, so it must outlive a request that is cancelled.
        return await asyncio.shield(answer.body), now - answer.begun

    def _begin(self, question: Hashable, work: Work, now: float) -> _Answer:
        answer = self._unfinished[question] = _Answer(now, asyncio.create_task(work()))
        answer.body.add_done_callback(partial(self._finish, question, answer))
        return answer

    def _finish(self, question: Hashable, answer: _Answer, body: asyncio.Task[bytes]) -> None:
        """A failure drops the answer before it too, so that the next query meets the error."""
        failed = body.cancelled() or body.exception() is not None
        if self._unfinished.get(question) is not answer:
            return  # A later one has been begun.
        del self._unfinished[question]
        self._drop(question)
        if failed:
            return
        self._finished[question] = answer
        self._nbytes += len(body.result())
        while self._nbytes > self._capacity or len(self._finished) > _MOST_ANSWERS:
            self._drop(next(iter(self._finished)))

    def _drop(self, question: Hashable) -> None:
        if answer := self._finished.pop(question, None):
            self._nbytes -= len(answer.body.result())
