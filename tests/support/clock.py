"""A wrong or stepping clock for chosen processes. The machine's own is never touched."""

import time
from pathlib import Path

# Valkey reads the wall clock once a millisecond, and counts on from there by the monotonic one.
_NOTICE_SECONDS = 0.005


class FakeClock:
    """The wall clock of the processes that are started with `variables`, by Debian's faketime."""

    def __init__(self, file):
        library = next(Path("/usr/lib").glob("*/faketime/libfaketime.so.1"), None)
        assert library, "these tests need the faketime package"
        self.variables = {
            "LD_PRELOAD": str(library),
            "FAKETIME_TIMESTAMP_FILE": str(file),
            "FAKETIME_NO_CACHE": "1",
            "FAKETIME_FORCE_MONOTONIC_FIX": "0",  # Or every timed wait ends at once.
            "FAKETIME_DONT_FAKE_MONOTONIC": "1",
        }
        self._file = file
        self.set(0)

    def set(self, seconds_ahead):
        """Step the clock. Whatever a server is asked after this, it answers by the new time."""
        draft = self._file.with_suffix(".new")
        draft.write_text(f"{seconds_ahead:+}\n")
        draft.replace(self._file)
        time.sleep(_NOTICE_SECONDS)
