"""What a back-up says of each sketch, in the order of these classes."""

from typing import Annotated, Any, ClassVar

import msgspec
from msgspec import Meta

from app.store.backups.archive import Frame, Kind
from app.store.redis.formats import Bookmark

# Lua's numbers are doubles.
Count = Annotated[int, Meta(ge=0, le=2**53)]
Source = Annotated[str, Meta(min_length=1)]
Key = Annotated[str, Meta(pattern=r"\A[!-~]+\Z")]
Receipt = Annotated[str, Meta(pattern=r"\A[!-~]+ [0-9]+ [0-9]+\Z")]


class Section(msgspec.Struct, forbid_unknown_fields=True):
    kind: ClassVar[Kind]

    def frame(self) -> Frame:
        return Frame(self.kind, msgspec.json.encode(self))


class SketchSection(Section):
    """A sketch's name and settings. Each of its shards follows."""

    kind = Kind.SKETCH
    name: str
    spec: dict[str, Any]


class ShardSection(Section):
    """Any number of each section below follow. `newest` is the pane that a window has reached."""

    kind = Kind.SHARD
    updates: Count
    newest: int | None


class SourcesSection(Section):
    kind = Kind.SOURCES
    sources: dict[Source, Bookmark]


class PaneSection(Section):
    """One part of the sketch, as `sketch.parts` numbers them. Its bytes follow, as data frames."""

    kind = Kind.PANE
    index: int
    size: Count


class RecordsSection(Section):
    """Idempotency records, and how much longer they were to be kept."""

    kind = Kind.RECORDS
    keep_ms: Count
    records: dict[Key, Receipt]
