"""What a source tells the person who runs it. The command decides how that looks."""

from typing import Protocol

from app.readers import Chunk
from sketch.client import Move, Receipt


class Progress(Protocol):
    #: To be said when the run ends, however it ends.
    reminder: str | None

    def say(self, message: str) -> None: ...

    def complain(self, message: str) -> None:
        """Say `message`, unless it was said a moment ago."""

    def describe(self, error: Exception) -> str:
        """An error in the words of the command, with its flags."""

    def note_rows(self, chunk: Chunk) -> None:
        """The rows of `chunk` that were skipped or left out."""

    def note_copied(self, count: int) -> None:
        """How far a copy has got, none of which is committed yet."""

    def note_move(self, move: Move, receipt: Receipt) -> None: ...

    def forget(self, source: str) -> None:
        """`source` no longer adds to this reader's lag."""
