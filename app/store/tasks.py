"""The store's threads and background tasks."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")

# A sketch occupies few threads however many wait on it, so slow ones leave plenty for the rest.
_THREADS = 32


class Tasks:
    """Owns the work that must outlive a cancelled request, and ends it when the store closes."""

    def __init__(self) -> None:
        self._threads = ThreadPoolExecutor(_THREADS, thread_name_prefix="store")
        self._running: set[asyncio.Task[Any]] = set()

    def in_thread(self, function: Callable[..., T], *args: Any) -> Awaitable[T]:
        return asyncio.get_running_loop().run_in_executor(self._threads, function, *args)

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._running.add(task)
        task.add_done_callback(self._running.discard)
        return task

    async def finish(self, work: Coroutine[Any, Any, T]) -> T:
        """Await `work`, which runs to its end even if the caller is cancelled."""
        task = self.spawn(work)
        try:
            await asyncio.wait([task])
        except asyncio.CancelledError:
            task.add_done_callback(lambda _: task.cancelled() or task.exception())
            raise
        return task.result()

    async def close(self) -> None:
        while self._running:
            for task in self._running:
                task.cancel()
            await asyncio.wait(self._running)
        self._threads.shutdown(wait=False, cancel_futures=True)


async def each(steps: Sequence[Awaitable[T]]) -> list[T]:
    """Run `steps` at once. All have ended by the time the first failure is raised."""
    if len(steps) == 1:
        return [await steps[0]]
    results = []
    for result in await asyncio.gather(*steps, return_exceptions=True):
        if isinstance(result, BaseException):
            raise result
        results.append(result)
    return results


def fail(waiters: Iterable[asyncio.Future[Any]], error: Exception) -> None:
    for waiter in waiters:
        if not waiter.done():
            waiter.set_exception(error)
