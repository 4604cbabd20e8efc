"""Tidying up before Ctrl-C or SIGTERM ends the process."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP


@contextmanager
def on_interrupt(tidy: Callable[[], object]) -> Iterator[None]:
    """Within the block, a signal runs `tidy` and then does what it would have done."""

    def handle(number: int, _: FrameType | None) -> None:
        signal.signal(number, earlier[number])
        try:
            tidy()
        finally:
            signal.raise_signal(number)

    with _handled_by(handle) as earlier:
        yield


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold a signal back until the block ends. A second one is not held."""
    held: list[int] = []

    def handle(number: int, _: FrameType | None) -> None:
        held.append(number)
        if len(held) > 1:
            signal.signal(number, earlier[number])
            signal.raise_signal(number)

    try:
        with _handled_by(handle) as earlier:
            yield
    finally:
        if held:
            signal.raise_signal(held[0])


_Handler = Callable[[int, FrameType | None], object]


@contextmanager
def _handled_by(handler: _Handler) -> Iterator[dict[int, _Handler | int | None]]:
    earlier = {int(number): signal.getsignal(number) for number in _SIGNALS}
    try:
        for number, action in earlier.items():
            if action != signal.SIG_IGN:  # As under nohup.
                signal.signal(number, handler)
        yield earlier
    finally:
        for number, action in earlier.items():
            signal.signal(number, action)
