"""Which bodies are read on the event loop: tiny ones, once they cannot meet an unloaded kernel."""

import logging
import re
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace

import pyarrow as pa

from app.readers import Chunk, ReadError, ReadLimits, ReadOptions, read_whole
from app.readers.formats.detect import ARROW_MESSAGE
from app.readers.warm import warm
from sketch.errors import UpdateError
from sketch.settings import Settings
from sketch.updates import deltas, keys

# Up to these sizes, a body is read in the time that a thread takes to wake.
_TINY_JSON_BYTES = 4 * 1024
_TINY_INTEGERS_BYTES = 256 * 1024  # Of JSON's lists of integers.
_TINY_ARROW_BYTES = 512 * 1024
_INTEGER_KEYS = re.compile(rb'\{\s*"keys"\s*:\s*\[\s*\d')
# A small body can still be much work: compressed, very wide, or in very many pieces.
_MOST_COLUMNS = 16
_MOST_STEPS = 12
_MOST_SECONDS = 0.005  # Of CPU, before the last step.
_NO_OPTIONS = ReadOptions()

log = logging.getLogger(__name__)


class Inline:
    """Compiling a kernel takes seconds, so each key type's are first loaded in the background."""

    def __init__(self, limits: ReadLimits) -> None:
        inflated = min(limits.decompressed_bytes or limits.block_bytes, _TINY_ARROW_BYTES)
        self._limits = replace(
            limits, decompressed_bytes=inflated, columns=min(limits.columns, _MOST_COLUMNS)
        )
        self._thread = ThreadPoolExecutor(1, "kernels")
        self._loaded: dict[str, bool] = {}

    def read(
        self, body: bytes, settings: Settings, options: ReadOptions, hint: str | None
    ) -> Chunk | None:
        """The updates of `body`, or `None` if a thread must read it, or say what is wrong."""
        if options != _NO_OPTIONS or not self._allows(body, settings):
            return None
        steps, deadline = iter(range(_MOST_STEPS)), time.thread_time() + _MOST_SECONDS

        def check() -> None:
            if next(steps, None) is None or time.thread_time() > deadline:
                raise _TooSlowError

        try:
            return read_whole(body, settings, options, self._limits, hint, check=check)
        except (ReadError, _TooSlowError):
            return None

    def _allows(self, body: bytes, settings: Settings) -> bool:
        if not _is_tiny(body):
            return False
        if settings.key_type not in self._loaded:
            self._loaded[settings.key_type] = False
            self._thread.submit(self._load, settings)
        return self._loaded[settings.key_type]

    def _load(self, settings: Settings) -> None:
        try:
            load_kernels(settings)
        except Exception:
            log.exception("Loading the kernels for %s keys failed.", settings.key_type)
        else:
            self._loaded[settings.key_type] = True


def _is_tiny(body: bytes) -> bool:
    if len(body) <= _TINY_JSON_BYTES and body.startswith((b"{", b"[")):
        return True
    if body.startswith(ARROW_MESSAGE):
        return len(body) <= _TINY_ARROW_BYTES
    return bool(
        len(body) <= _TINY_INTEGERS_BYTES and _INTEGER_KEYS.match(body) and b"." not in body
    )


class _TooSlowError(Exception):
    pass


def load_kernels(settings: Settings) -> None:
    """Only text needs kernels to be encoded, and refusing a key takes the same ones."""
    warm()
    text = pa.array(["1"])
    deltas.encode(text, settings.decimals)
    with suppress(UpdateError):
        keys.encode(settings, text)
