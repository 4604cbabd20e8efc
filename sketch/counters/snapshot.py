"""The snapshot format, which docs/internals/stored-formats.md lays out byte by byte."""

import hashlib
import json
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sketch.arrays import Ints
from sketch.bytesize import format_size
from sketch.counters.array import Counters
from sketch.counters.names import NameTable
from sketch.counters.spelling import Spelling
from sketch.errors import SettingsError, SnapshotError
from sketch.kernels import varint
from sketch.kernels.fingerprint import buffers
from sketch.matrices import planning
from sketch.settings import Settings

# The first byte is not text, and the line ends show whether a transfer has rewritten any.
MAGIC = b"\x89TSK\r\n\x1a\n"
VERSION = 5
# A snapshot is written as the earliest version that knows all the settings in its header.
_VERSION_OF_SETTING = {"spell_bytes": 2, "zone": 2, "grouped": 3, "retention": 4, "fields": 5}

_PREAMBLE = struct.Struct("<8sI")
_LENGTH = struct.Struct("<Q")
_CHECKSUM_BYTES = 32
_MAX_HEADER_BYTES = 2**20
_MAX_SECTIONS = 2**18
#: In the snapshot of a sketch of text keys: the names' lengths, their text and their tallies.
NAME_SECTIONS = slice(1, 4)


class Envelope(NamedTuple):
    kind: str
    header: dict[str, Any]
    sections: list[memoryview]

    def settings(self) -> Settings:
        """The header's settings, known to describe a sketch that can be built."""
        if not isinstance(self.header.get("settings"), dict):
            raise malformed("it has no settings")
        try:
            settings = Settings.from_dict(self.header["settings"])
            planning.plan(settings)
        except SettingsError as error:
            raise SnapshotError(f"the snapshot's settings are refused: {error}") from None
        return settings


def pack(kind: str, header: dict[str, Any], sections: Sequence[bytes | memoryview]) -> bytes:
    described = json.dumps({"kind": kind, **header}, separators=(",", ":")).encode()
    used = {name for part in header.values() if isinstance(part, dict) for name in part}
    version = max((_VERSION_OF_SETTING.get(name, 1) for name in used), default=1)
    pieces: list[bytes | memoryview] = [_PREAMBLE.pack(MAGIC, version)]
    for section in (described, *sections):
        pieces += _LENGTH.pack(len(section)), section
    checksum = hashlib.sha256()
    for piece in pieces:
        checksum.update(piece)
    return b"".join([*pieces, checksum.digest()])


def is_snapshot(data: bytes | memoryview) -> bool:
    return bytes(data[: len(MAGIC)]) == MAGIC


def unpack(data: bytes | bytearray | memoryview) -> Envelope:
    """Check the version and the checksum, and find the sections without copying them."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise SnapshotError(f"a snapshot is bytes, not {type(data).__name__}; pass the contents.")
    view = memoryview(data).cast("B").toreadonly()
    if view[: len(MAGIC)] != MAGIC:
        raise SnapshotError(
            "this is not a topsketch snapshot; send the bytes of to_bytes(), `topsketch build` "
            "or the snapshot route, unchanged (with curl, --data-binary)."
        )
    body = view[:-_CHECKSUM_BYTES]
    if len(body) >= _PREAMBLE.size and (version := _PREAMBLE.unpack_from(body)[1]) > VERSION:
        raise SnapshotError(
            f"the snapshot has format version {version}, newer than this release's {VERSION}; "
            "upgrade topsketch."
        )
    if len(body) < _PREAMBLE.size or hashlib.sha256(body).digest() != view[-_CHECKSUM_BYTES:]:
        raise SnapshotError(
            "the snapshot fails its checksum, so it was cut short or altered; fetch it again."
        )
    described, *sections = _sections(body[_PREAMBLE.size :])
    try:
        header = json.loads(bytes(described)) if len(described) <= _MAX_HEADER_BYTES else None
    except (ValueError, RecursionError):
        header = None
    if not isinstance(header, dict) or not isinstance(header.get("kind"), str):
        raise malformed("its header cannot be read")
    return Envelope(header.pop("kind"), header, sections)


def require_within(
    needed: int, max_bytes: int | None, what: str = "counters", fix: str = "build a smaller sketch"
) -> None:
    """Refuse a snapshot that would take too much memory, before any is spent on it."""
    if max_bytes is not None and needed > max_bytes:
        raise SnapshotError(
            f"the snapshot needs {format_size(needed)} of {what}, over the limit of "
            f"{format_size(max_bytes)}; raise the limit or {fix}."
        )


def malformed(cause: str) -> SnapshotError:
    """The error for bytes that pass the checksum but that topsketch did not write."""
    return SnapshotError(f"the snapshot is malformed: {cause}; write it again with topsketch.")


def dump(counters: Counters, names: NameTable | None, spelling: Spelling | None) -> bytes:
    header = {"settings": counters.settings.as_dict(), "matrices": counters.matrices.as_json()}
    sections = [varint.encode(counters.values).tobytes()]
    if names is not None:
        texts, tallies = names.kept(counters)
        sections += *_dump_names(texts), varint.encode(tallies).tobytes()
    if spelling is not None:
        sections.append(varint.encode(spelling.signed()).tobytes())
    return pack("sketch", header, sections)


def load(
    envelope: Envelope, max_bytes: int | None
) -> tuple[Counters, NameTable | None, Spelling | None]:
    if envelope.kind != "sketch":
        raise SnapshotError(
            "this is the snapshot of a windowed sketch; open it as a WindowedSketch, or take a "
            "snapshot of one range."
        )
    settings = envelope.settings()
    if settings.grouped or settings.fields:
        raise malformed("its kind does not agree with its settings")
    require_within(planning.plan(settings).nbytes, max_bytes)
    if len(envelope.sections) != (4 if settings.key_type == "text" else 1) + bool(
        settings.spell_bytes
    ):
        raise malformed("it has the wrong number of sections")
    counters = Counters(settings)
    if envelope.header.get("matrices") != counters.matrices.as_json():
        raise malformed("its blocks are not those of its settings")
    _load_numbers(envelope.sections[0], counters.values)
    if settings.key_type != "text":
        return counters, None, None
    lengths, text, tallies = envelope.sections[NAME_SECTIONS]
    texts = load_names(lengths, text, settings.name_memory)
    # Fingerprints are worked out again from the text, so no snapshot can attach a wrong name.
    names = NameTable(settings)
    names.offer(texts, counters, _load_numbers(tallies, np.zeros(len(texts), np.int64)))
    if not settings.spell_bytes:
        return counters, names, None
    spelling = Spelling(settings)
    spelling.restore(_load_numbers(envelope.sections[4], np.zeros(spelling.sums.size, np.int64)))
    return counters, names, spelling


def _sections(body: memoryview) -> list[memoryview]:
    sections: list[memoryview] = []
    while len(body) >= _LENGTH.size and len(sections) < _MAX_SECTIONS:
        end = _LENGTH.size + _LENGTH.unpack_from(body)[0]
        if end > len(body):
            break
        sections.append(body[_LENGTH.size : end])
        body = body[end:]
    if body or not sections:
        raise malformed("its sections do not fill it")
    return sections


def _load_numbers(section: memoryview, zeros: Ints) -> Ints:
    if not varint.decode(np.frombuffer(section, np.uint8), zeros):
        raise malformed("it has too many or too few counters")
    return zeros


def _dump_names(texts: pa.LargeStringArray) -> list[bytes]:
    ends, text = buffers(texts)
    return [np.diff(ends).astype("<u4").tobytes(), text[ends[0] : ends[-1]].tobytes()]


def load_names(lengths: memoryview, text: memoryview, budget: int) -> pa.LargeStringArray:
    if len(lengths) % 4 or len(lengths) + len(text) > budget:
        raise malformed("its names do not match name_memory")
    ends = np.concatenate([[0], np.frombuffer(lengths, "<u4").cumsum(dtype=np.int64)])
    if ends[-1] != len(text):
        raise malformed("its names do not match their lengths")
    texts = pa.LargeStringArray.from_buffers(len(ends) - 1, pa.py_buffer(ends), pa.py_buffer(text))
    try:
        texts.validate(full=True)
    except pa.ArrowInvalid:
        raise malformed("a name is not UTF-8") from None
    return texts
