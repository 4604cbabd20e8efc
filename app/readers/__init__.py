"""Every input format, for the service and the command alike.

Bytes are decompressed (`stream`), recognised (`detect`), cut into `Rows` by the format's own
module, freed of regional spellings (`conventions`) and encoded as batches (`chunks`).
"""

from importlib import import_module
from typing import TYPE_CHECKING

from app.readers.errors import ReadError, TooLargeError
from app.readers.options import FORMATS, ReadLimits, ReadOptions

if TYPE_CHECKING:
    from app.readers.previews import Preview, preview
    from app.readers.reading import read, read_whole
    from app.readers.selection.chunks import Chunk

__all__ = [
    "FORMATS",
    "Chunk",
    "Preview",
    "ReadError",
    "ReadLimits",
    "ReadOptions",
    "TooLargeError",
    "preview",
    "read",
    "read_whole",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """The rest brings numba and pyarrow, which `--help` and the supervisor do without."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        home = {"Chunk": "selection.chunks", "Preview": "previews", "preview": "previews"}.get(
            name, "reading"
        )
        return globals().setdefault(name, getattr(import_module(f"{__name__}.{home}"), name))
