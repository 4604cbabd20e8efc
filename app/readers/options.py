"""What a user may say about an input, and how much of it a reader will hold."""

import codecs
from dataclasses import dataclass, field, fields
from typing import Any

from app.readers.errors import ReadError, quote

FORMATS = ("json", "ndjson", "csv", "tsv", "lines", "arrow", "parquet")

# Python's text codecs that are no file's encoding. Some take quadratic time.
_NOT_ENCODINGS = {"idna", "punycode", "raw-unicode-escape", "undefined", "unicode-escape", "utf-7"}


def _option(description: str, *, default: object = None, choices: tuple[str, ...] = ()) -> Any:
    """A field that users may set. The service makes a query parameter of each."""
    return field(default=default, metadata={"description": description, "choices": choices})


@dataclass(frozen=True, slots=True)
class ReadOptions:
    """Flags and query parameters carry these names. `None` leaves the matter to detection.

    A column is a name, or a number from 1. `needs_time` says that the target has an event clock.
    """

    key: str | int | None = _option("The column of keys: a name, or a number from 1.")
    delta: str | int | None = _option("The column of deltas.")
    time: str | int | None = _option("The column of event times.")
    format: str | None = _option("Detected if left out.", choices=FORMATS)
    encoding: str | None = _option("The text encoding, such as `cp1252`.")
    delimiter: str | None = _option("What separates CSV fields.")
    decimal: str | None = _option("The decimal mark.", choices=(".", ","))
    date_order: str | None = _option("For `01/02/2024`.", choices=("dmy", "mdy"))
    header: bool | None = _option("Whether the first row names the columns.")
    skip_bad: bool = _option("Skip and count bad rows.", default=False)
    needs_time: bool = False

    def __post_init__(self) -> None:
        for option in fields(self):
            if choices := option.metadata.get("choices"):
                _require_one_of(option.name, getattr(self, option.name), choices)
        if self.encoding is not None:
            object.__setattr__(self, "encoding", _codec(self.encoding))
        if self.delimiter is not None:
            object.__setattr__(self, "delimiter", _delimiter(self.delimiter))


@dataclass(frozen=True, slots=True)
class ReadLimits:
    """Past any of these a reader raises `TooLargeError`.

    `decompressed_bytes` bounds the whole input (`None`: endless). `block_bytes` bounds what cannot
    be read piecemeal: one Arrow message, one columnar JSON document. `spool_bytes` bounds the
    temporary copy of a Parquet or Arrow file that cannot seek, and `updates` one whole body.
    """

    decompressed_bytes: int | None = None
    line_bytes: int = 2**20
    key_bytes: int = 2**16
    nesting: int = 32
    block_bytes: int = 2**28
    spool_bytes: int | None = None
    updates: int | None = None


def _require_one_of(option: str, value: str | None, choices: tuple[str, ...]) -> None:
    if value is not None and value not in choices:
        *others, last = map(quote, choices)
        raise ReadError(
            f"{option} {quote(value)} is not known",
            f"set {{{option}}} to {', '.join(others)} or {last}",
        )


def _codec(encoding: str) -> str:
    try:
        name = codecs.lookup(encoding).name
        "a".encode(name)  # Refuses zlib, rot13 and the like.
    except (LookupError, ValueError):
        name = "undefined"
    if name in _NOT_ENCODINGS:
        raise ReadError(
            f"encoding {quote(encoding)} is not known",
            "set {encoding} to a name such as utf-8, utf-16, cp1252 or shift_jis",
        )
    return name


def _delimiter(delimiter: str) -> str:
    if delimiter in ("tab", r"\t"):
        return "\t"
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
        raise ReadError(
            f"delimiter {quote(delimiter)} cannot separate cells",
            'set {delimiter} to one ASCII character, or to "tab"',
        )
    return delimiter
