"""Which bodies are read on the event loop: tiny ones, once they cannot meet an unloaded kernel."""

from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace

import pyarrow as pa

from app.readers import Chunk, ReadError, ReadLimits, ReadOptions, read_whole
from app.readers.formats.detect import ARROW_MESSAGE
from app.readers.warm import warm
from sketch.errors import UpdateError
from sketch.settings import Settings
from sketch.updates import deltas, keys

# JSON and Arrow up to these sizes are read in the time that a thread takes to wake.
_TINY_JSON_BYTES = 4 * 1024
_TINY_ARROW_BYTES = 256 * 1024
# A small body can still be much work: compressed, very wide, or in very many pieces.
_MOST_COLUMNS = 16
_MOST_STEPS = 12
_NO_OPTIONS = ReadOptions()


class Inline:
    """Compiling a kernel takes seconds, so each key type's are first loaded in the background."""

    def __init__(self, limits: ReadLimits) -> None:
        inflated = min(limits.decompressed_bytes or limits.block_bytes, 2 * _TINY_ARROW_BYTES)
        self._limits = replace(
            limits, decompressed_bytes=inflated, columns=min(limits.columns, _MOST_COLUMNS)
        )
        self._thread = ThreadPoolExecutor(1, "kernels")
        self._loading: dict[str, Future[None]] = {}

    def read(
        self, body: bytes, settings: Settings, options: ReadOptions, hint: str | None
    ) -> Chunk | None:
        """The updates of `body`, or `None` if a thread must read it, or say what is wrong."""
        if options != _NO_OPTIONS or not self._allows(body, settings):
            return None
        steps = iter(range(_MOST_STEPS))

        def check() -> None:
            if next(steps, None) is None:
                raise _TooSlowError

        try:
            return read_whole(body, settings, options, self._limits, hint, check=check)
        except (ReadError, _TooSlowError):
            return None

    def _allows(self, body: bytes, settings: Settings) -> bool:
        is_json = body.startswith((b"{", b"[")) and len(body) <= _TINY_JSON_BYTES
        if not (is_json or (body.startswith(ARROW_MESSAGE) and len(body) <= _TINY_ARROW_BYTES)):
            return False
        if settings.key_type not in self._loading:
            self._loading[settings.key_type] = self._thread.submit(load_kernels, settings)
        return self._loading[settings.key_type].done()


class _TooSlowError(Exception):
    pass


def load_kernels(settings: Settings) -> None:
    """Only text needs kernels to be encoded, and refusing a key takes the same ones."""
    warm()
    text = pa.array(["1"])
    deltas.encode(text, settings.decimals)
    with suppress(UpdateError):
        keys.encode(settings, text)
