"""A wrong or stepping clock for chosen processes. The machine's own is never touched."""

from pathlib import Path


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
        draft = self._file.with_suffix(".new")
        draft.write_text(f"{seconds_ahead:+}\n")
        draft.replace(self._file)
