"""Text that is safe to show on a terminal, whoever wrote it."""

import os
import re
import sys
from contextlib import suppress

from sketch.keytext import printable

_PASSWORD = re.compile(r"(:/+[^\s:/]*:)\S+(?=@)|([?&](?:ssl)?password=)[^\s&]+")

_status_width = 0


def without_passwords(text: str) -> str:
    """An address that is misplaced on the command line gets quoted, as a file's name, say."""
    return _PASSWORD.sub(r"\1\2…", text)


def say(message: str) -> None:
    """One line on standard error."""
    _write(f"topsketch: {printable(without_passwords(message))}\n")


def show_status(status: str) -> None:
    """Show `status` on standard error's terminal until something else is written there."""
    with suppress(OSError):
        # One that wrapped could not be erased.
        _write(status[: (os.get_terminal_size(sys.stderr.fileno()).columns or 80) - 1])


def _write(text: str) -> None:
    global _status_width
    erase = f"\r{' ' * _status_width}\r" if _status_width else ""
    _status_width = 0 if text.endswith("\n") else len(text)
    with suppress(OSError):  # There is nowhere left to report that.
        sys.stderr.write(erase + text)
        sys.stderr.flush()


def counted(count: int, noun: str, plural: str = "") -> str:
    """`1 row`, `1,024 rows`."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
