"""Telling someone at a terminal that the command is compiling, and so is slow to answer."""

import logging

from app.cli.terminal import say


class _Say(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


def report_compiling() -> None:
    """Show the compiler's log. Unlike importing the compiler, this does not load numba."""
    log = logging.getLogger("topsketch.compiler")
    log.setLevel(logging.INFO)
    log.addHandler(_Say())
