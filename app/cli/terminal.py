"""Text that is safe to show on a terminal, whoever wrote it."""

import os
import re
import sys
import unicodedata
from contextlib import suppress

# Controls, invisible formatting (the bidi overrides among it), line breaks and undecodable bytes.
_UNSAFE_CATEGORIES = frozenset({"Cc", "Cf", "Zl", "Zp", "Cs"})
# Formatting characters, but harmless, and part of the spelling of emoji, Persian and Indic words.
_JOINERS = "\u200c\u200d"

_PASSWORD = re.compile(r"(:/+[^\s:/]*:)\S+(?=@)|([?&](?:ssl)?password=)[^\s&]+")

_status_width = 0


def without_passwords(text: str) -> str:
    """An address that is misplaced on the command line gets quoted, as a file's name, say."""
    return _PASSWORD.sub(r"\1\2…", text)


def printable(text: str, keep: str = "") -> str:
    """`text` with all that could steer a terminal, but for `keep`, written as Python escapes."""
    if text.isprintable():
        return text
    return "".join(
        ascii(character)[1:-1]
        if unicodedata.category(character) in _UNSAFE_CATEGORIES
        and character not in keep + _JOINERS
        else character
        for character in text
    )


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


def unnamed(fingerprint: int | None) -> str:
    """What stands for a key whose name the sketch no longer keeps."""
    return f"<unnamed {fingerprint:016x}>"
