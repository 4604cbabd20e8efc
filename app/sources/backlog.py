"""The warning that a window with an arrival clock counts old input as happening now."""

from app.sources.target import Target
from sketch.updates.times import now


def is_backlog(target: Target, written_ms: int) -> bool:
    """Whether input that was written then would be counted more than a pane late."""
    window = target.window
    return window is not None and window.clock == "arrival" and now() - written_ms > window.pane_ms


def backlog_warning(what: str, column: str) -> str:
    return (
        f"warning: {what} are counted as happening now, however old they are. To count each at "
        f"its own time, send them to a new sketch with --time {column}; to leave them out, give "
        "a new source --start end."
    )
