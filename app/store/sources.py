"""What a sketch's sources say about it: whether it is up to date, and who has written to it."""

from collections.abc import Mapping, Sequence

from app.store.redis.formats import Bookmark
from app.store.redis.shard import Head, clock
from sketch.updates import times

# A running source moves every 10 s, even when it is idle.
_SILENT_MS = 60_000
# Version 2 had no states, and its readers began their last note with this.
_STOPPED = "stopped: "


class Sources(dict[str, Bookmark]):
    """The bookmark of each source, in order of name, as of the shards' `heads`."""

    def __init__(self, bookmarks: Mapping[str, Bookmark], heads: Sequence[Head]) -> None:
        super().__init__(sorted(bookmarks.items()))
        self.heads = heads

    def age_seconds(self, source: str) -> float:
        """The time since its latest move."""
        return max(clock(self.heads) - self[source].moved_at, 0) / 1000

    def is_only_writer(self, source: str) -> bool:
        """Whether all that the sketch holds came with this source's moves."""
        # A shard's bound stays zero until a write gives it some weight.
        used = [head for head in self.heads if head.sources or head.bound]
        return self[source].alone and len(used) == 1

    def trouble(self, source: str) -> str | None:
        """Why the sketch is not keeping up with this source, if it is not."""
        bookmark = self[source]
        note = bookmark.note or ""
        cause = f" ({note.removeprefix(_STOPPED).rstrip('.')})" if note else ""
        if bookmark.state == "stopped" or (bookmark.state is None and note.startswith(_STOPPED)):
            return f"has stopped{cause}"
        if bookmark.state and clock(self.heads) - bookmark.moved_at >= _SILENT_MS:
            return f"has been silent since {times.iso(bookmark.moved_at // 1000 * 1000)}"
        return f"is recovering{cause}" if bookmark.state == "recovering" else None

    @property
    def warning(self) -> str | None:
        """What every answer from the sketch has to say. It names no age, so it can be memoised."""
        stale = [(source, trouble) for source in self if (trouble := self.trouble(source))]
        if not stale:
            return None
        source, trouble = stale[0]
        more = f", and {len(stale) - 1:,} more are not keeping up" if len(stale) > 1 else ""
        return f'This answer may be out of date: the source "{source}" {trouble}{more}.'
