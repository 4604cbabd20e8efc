"""What a live source stores about Debezium's events, to know their replays after it has restarted.

A position has room for little, so it holds the last place in the database's log that was counted.
An event from before that place is a replay. Several events may share the place, as the rows of one
COPY do: they are sent again in the same order, so their number and their first and last are enough.
Without a primary key, equal rows of one COPY can be told from repeats only by their timing.
"""

import msgspec
from msgspec.structs import replace

from app.readers.history import Change, History, TableFacts


class Last(msgspec.Struct, array_like=True):
    """The last event counted, and those that share its place."""

    change: Change
    #: The digest of the first of them, their number, and how many a replay has yet to repeat.
    first: int
    count: int = 1
    due: int = 0


class Events(msgspec.Struct, frozen=True, array_like=True):
    """What a position holds of the events before it."""

    table: TableFacts
    last: Last | None


class StoredHistory(History):
    """A history that goes on from the `stored` events of an earlier run.

    If the input is `in_order`, as one Kafka partition is, it needs to remember fewer events.
    """

    def __init__(self, stored: Events | None, *, in_order: bool = False) -> None:
        if in_order:
            super().__init__(window=2**10)
        else:
            super().__init__()
        self._in_order, self._stored = in_order, stored.last if stored else None
        self._last: Last | None = None
        #: Up to here, an earlier run may have counted events that this one has not seen.
        self._counted: tuple[int, ...] = ()
        if stored:
            self.table = replace(stored.table)
        if stored and stored.last:
            self._last, self._counted = replace(stored.last), stored.last.change.order
            super().is_replay(stored.last.change)

    def stored(self) -> Events | None:
        if self.table.name is None:
            return None
        return Events(replace(self.table), self._last and replace(self._last))

    def is_replay(self, change: Change) -> bool:
        last = self._last
        if last and change.transaction and change.transaction == last.change.transaction:
            # After a restart, the connector may name another commit as the one before.
            change = replace(change, order=(last.change.order[0], *change.order[1:]))
        follows_on, is_known = self.follows_on(change), super().is_replay(change)
        if last is None or change.order > last.change.order or _is_later(change, last):
            if not is_known:
                self._advance(change)
            return is_known
        if change.order < last.change.order:
            is_forgotten = self._in_order and change.order <= self._forgotten[0]
            if is_replay := is_known or is_forgotten or change.order <= self._counted:
                last.due = last.count  # The replay will go on through the last place.
            return is_replay
        if change.digest == last.first and not follows_on:
            last.due = last.count  # A replay begins at the last place.
        return self._is_replay_at_last_place(change, last, is_known)

    def _is_replay_at_last_place(self, change: Change, last: Last, is_known: bool) -> bool:
        """An event that is not remembered is a replay if one is still due. Otherwise it counts."""
        last.change = replace(last.change, made=change.made)
        is_due, last.due = last.due > 0, max(last.due - 1, 0)
        if is_known and not is_due and self._has_counted_ahead_of(change, last):
            cause = "the connector began again in the middle of a COPY, so some rows count twice"
            self.warn(cause, "for exact totals, count the events again into a new sketch")
        if is_known or (is_due and (self._in_order or change.order == self._counted)):
            return True
        last.change = replace(change, committed=last.change.committed)
        last.count += 1
        return False

    def _has_counted_ahead_of(self, change: Change, last: Last) -> bool:
        """Whether the stored event comes again, and others at its place were taken for new."""
        stored = self._stored
        return bool(stored and change.digest == stored.change.digest and last.count > stored.count)

    def _advance(self, change: Change) -> None:
        committed = max(change.committed, self._last.change.committed if self._last else 0)
        self._last = Last(replace(change, committed=committed), change.digest)
        self._counted = min(self._counted, change.order)


def _is_later(change: Change, last: Last) -> bool:
    """Whether the event was committed later than any that was counted.

    Then it is new whatever its place, as when the database was replaced and its log began anew.
    """
    return change.committed > last.change.committed
