"""A line on standard error that shows how long work is going."""

import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from app.cli.files import InputFile
from app.cli.interrupts import on_interrupt
from app.cli.terminal import counted, show_status

_QUIET_SECONDS = 1.0
_REDRAW_SECONDS = 0.2


@dataclass
class Progress:
    """The worker adds to `updates`; another thread draws."""

    sources: Sequence[InputFile]
    updates: int = 0
    started: float = field(default_factory=time.monotonic)

    def __str__(self) -> str:
        seconds = time.monotonic() - self.started
        text = f"{counted(self.updates, 'update')} in {seconds:.0f} s"
        # Reading runs ahead of counting, so a small file is "100%" read before any of it counts.
        if not (self.updates and all(source.size for source in self.sources)):
            return text
        done = sum(source.position for source in self.sources)
        return f"{done / sum(source.size or 0 for source in self.sources):4.0%}  {text}"


@contextmanager
def showing_progress(sources: Sequence[InputFile]) -> Iterator[Progress]:
    """Drawn only on a terminal, only once the work has proved long, and erased afterwards."""
    progress = Progress(sources)
    if not (sources and sys.stderr.isatty()):
        yield progress
        return
    finished = threading.Event()

    def draw() -> None:
        finished.wait(_QUIET_SECONDS)
        while not finished.wait(_REDRAW_SECONDS):
            show_status(str(progress))
        show_status("")

    def finish() -> None:
        finished.set()
        drawer.join(timeout=1)

    drawer = threading.Thread(target=draw, name="progress", daemon=True)
    drawer.start()
    try:
        with on_interrupt(finish):
            yield progress
    finally:
        finish()
