"""Text keys as they are put together and shown. Nothing here needs NumPy or Arrow.

A key of several columns is their values, joined by tabs. A tab or a backslash within a value is
escaped with a backslash, so different values always make different keys.
"""

import re
import unicodedata

#: What is escaped within one part of a key, and how it is written. The order matters.
ESCAPES = ("\\", r"\\"), ("\t", r"\t")

# Controls, invisible formatting (the bidi overrides among it), line breaks and undecodable bytes.
_UNSAFE_CATEGORIES = frozenset({"Cc", "Cf", "Zl", "Zp", "Cs"})
# Formatting characters, but harmless, and part of the spelling of emoji, Persian and Indic words.
_JOINERS = "\u200c\u200d"


def escape(value: str) -> str:
    """A value as it is written within a key of several columns."""
    for mark, written in ESCAPES:
        value = value.replace(mark, written)
    return value


def unescape(part: str) -> str:
    """The inverse of `escape`."""
    return re.sub(r"\\([\\t])", lambda found: "\t" if found[1] == "t" else "\\", part)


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


def visible(text: str) -> str:
    """`text` for an error message. Unlike `printable`, it also escapes unusual spaces and joiners.

    They may be the very cause of the error.
    """
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def label(key: str) -> str:
    """A key for people to read in a table."""
    # Quotes reveal emptiness and outer spaces, and set a key apart from one that it imitates.
    is_plain = key and key == key.strip() and not key.startswith(('"', "<unnamed "))
    return printable(key) if is_plain else f'"{printable(key)}"'


def unnamed_label(fingerprint: int | None) -> str:
    """What stands for a key whose name the sketch no longer keeps."""
    return f"<unnamed {fingerprint:016x}>"
