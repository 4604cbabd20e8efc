"""Which bodies are read on the event loop: tiny ones, once they cannot meet an unloaded kernel."""

from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

import pyarrow as pa

from app.readers import ReadLimits, ReadOptions
from app.readers.usual import read_usual
from sketch.errors import UpdateError
from sketch.settings import Settings
from sketch.updates import deltas, keys
from sketch.updates.batch import Batch

# By first byte: plain JSON and Arrow up to these sizes are read in the time a thread takes to wake.
_TINY_BYTES = {b"{": 4 * 1024, b"[": 4 * 1024, b"\xff": 256 * 1024}


class Inline:
    """Compiling a kernel takes seconds, so each key type's are first loaded in the background."""

    def __init__(self, limits: ReadLimits) -> None:
        self._limits = limits
        self._thread = ThreadPoolExecutor(1, "kernels")
        self._loading: dict[str, Future[None]] = {}

    def read(
        self, body: bytes, settings: Settings, options: ReadOptions, hint: str | None
    ) -> Batch | None:
        """The batch of `body`, or `None` if a thread must read it."""
        if not self._allows(body, settings):
            return None
        batch = read_usual(body, settings, options, self._limits, hint)
        return batch if batch and len(batch) <= (self._limits.updates or len(batch)) else None

    def _allows(self, body: bytes, settings: Settings) -> bool:
        if len(body) > _TINY_BYTES.get(body[:1], -1):
            return False
        if settings.key_type not in self._loading:
            self._loading[settings.key_type] = self._thread.submit(load_kernels, settings)
        return self._loading[settings.key_type].done()


def load_kernels(settings: Settings) -> None:
    """Only text needs kernels to be encoded, and refusing a key takes the same ones."""
    text = pa.array(["1"])
    deltas.encode(text, settings.decimals)
    with suppress(UpdateError):
        keys.encode(settings, text)
