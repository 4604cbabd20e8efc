"""An answer that is kept up to date."""

import shutil
import sys
import textwrap
import time
from collections.abc import Callable
from typing import NoReturn

from app.cli.arguments.options import Answer
from app.cli.output.answers import Listed, for_people, notes, output_format, show
from app.cli.terminal import say
from sketch.client import BusyError, NotFoundError, UnreachableError
from sketch.keytext import printable

_PAUSE_SECONDS = 1
_HOME, _ERASE_LINE, _ERASE_BELOW = "\x1b[H", "\x1b[2K", "\x1b[J"


def watch(question: Callable[..., Listed], name: str, limit: int, answer: Answer) -> NoReturn:
    """Redraw a terminal's table in place; anywhere else, write each answer that is new.

    Once it has answered, the service may restart, or the sketch be made anew. Later answers may be
    shared with other viewers, but are never older than the pause, and so never go back in time.
    """
    live = sys.stdout.isatty() and output_format(answer.output_format) == "table"
    top, trouble = question(), None
    shown, reported = None, None
    while True:
        if live:
            _draw(top, name, trouble, limit, answer)
        elif trouble and trouble != reported:
            say(trouble)
        elif (latest := (top.as_json(str), top.range)) != shown:
            show(top, limit, answer)
            shown = latest
        reported = trouble
        time.sleep(_PAUSE_SECONDS)
        try:
            top, trouble = question(max_age=_PAUSE_SECONDS), None
        except (UnreachableError, BusyError, NotFoundError) as error:
            trouble = f"out of date, still trying: {error}"


def _draw(top: Listed, name: str, trouble: str | None, limit: int, answer: Answer) -> None:
    """The lightest keys give way to a short screen. No mode is set, so Ctrl-C has none to undo."""
    width, height = shutil.get_terminal_size()
    moment = time.localtime(time.time() - (top.age or 0))
    title = f"{name}: {trouble or time.strftime('as of %H:%M:%S; Ctrl-C stops.', moment)}"
    above = textwrap.wrap(printable(title), width)
    below = [line for note in notes(top) for line in textwrap.wrap(printable(note), width)]
    lines = for_people(top, limit, answer)
    if (excess := len(above + lines + below) - (height - 1)) > 0:
        lines = [*lines[: max(len(lines) - excess - 1, 0)], "... (more than fits)"]
    frame = [*above, *lines, *below][: height - 1]
    print(_HOME + "".join(f"{_ERASE_LINE}{line}\n" for line in frame), end=_ERASE_BELOW, flush=True)
