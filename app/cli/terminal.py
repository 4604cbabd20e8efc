"""Text that is safe to show on a terminal, whoever wrote it."""

import sys
import unicodedata
from contextlib import suppress

# Controls, invisible formatting (the bidi overrides among it), line breaks and undecodable bytes.
_UNSAFE_CATEGORIES = frozenset({"Cc", "Cf", "Zl", "Zp", "Cs"})
# Formatting characters, but harmless, and part of the spelling of emoji, Persian and Indic words.
_JOINERS = "\u200c\u200d"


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
    with suppress(OSError):  # There is nowhere left to report that.
        print(f"topsketch: {printable(message)}", file=sys.stderr, flush=True)


def counted(count: int, noun: str) -> str:
    """`1 row`, `1,024 rows`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
