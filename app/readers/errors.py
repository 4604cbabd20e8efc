"""What the readers raise, and how they show a user's text in a message."""

import re
from collections.abc import Callable, Sequence

from sketch.keytext import visible

_OPTION = re.compile(r"\{(\w+)\}")
_SHOWN_CHARACTERS = 40
_SHOWN_NAMES = 30


class ReadError(ValueError):
    """Input that cannot be read: the cause, the place and the fix.

    `fix` writes an option as `{name}` and never holds text from the input. `line` is the physical
    line, from 1; `position` counts updates from 0.
    """

    def __init__(
        self, cause: str, fix: str = "", *, line: int | None = None, position: int | None = None
    ) -> None:
        super().__init__(cause, fix)
        self.cause = cause
        self.fix = fix
        self.line = line
        self.position = position

    def describe(self, option: Callable[[str], str] = "the {} option".format) -> str:
        """The message, with options written the caller's way: `--decimal`, `?decimal=`."""
        places = (("line", self.line), ("position", self.position))
        place = ", ".join(f"{unit} {number}" for unit, number in places if number is not None)
        fix = _OPTION.sub(lambda match: option(match[1]), self.fix)
        message = f"{self.cause}; {fix}." if fix else f"{self.cause.removesuffix('.')}."
        return f"{place}: {message}" if place else message

    def __str__(self) -> str:
        return self.describe()


class TooLargeError(ReadError):
    """The input passes one of the `ReadLimits`."""


class ReadWarning(ReadError):
    """Input that was read, but perhaps not as it was meant. It is reported, and never raised."""


class NeverEqual(ReadWarning):
    """No cell has the value that a condition leaves out. In a part of the data, that is usual."""

    #: What it is about, which is the same for each part.
    subject = ""


def quote(text: str) -> str:
    """`text` for a message: short, printable and in quotes."""
    ellipsis = "…" if len(text) > _SHOWN_CHARACTERS else ""
    return f'"{visible(text[:_SHOWN_CHARACTERS])}{ellipsis}"'


def listing(names: Sequence[str]) -> str:
    """Column or field names for a message."""
    more = f" and {len(names) - _SHOWN_NAMES} more" if len(names) > _SHOWN_NAMES else ""
    return (", ".join(map(quote, names[:_SHOWN_NAMES])) or "none") + more


def regex_fault(error: Exception) -> str:
    """What Arrow found wrong with a regular expression, for a message."""
    return visible(str(error).removeprefix("Invalid regular expression: ")[:160])


def too_long(limit: int, *, line: int | None = None) -> TooLargeError:
    """The refusal of a line, row or JSON record of more than `limit` bytes."""
    return TooLargeError(
        f"the record is longer than the limit of {limit} bytes",
        "look for an unclosed quote or a missing line break, name a list of records inside JSON "
        "with {records}, or raise TOPSKETCH_MAX_LINE_BYTES",
        line=line,
    )


def nested(cause: str) -> ReadError:
    """The refusal of a column whose cells are lists or objects."""
    return ReadError(
        cause, "choose a column of plain values, or a field inside this one, as in request.ip"
    )


def too_wide(limit: int, *, line: int | None = None) -> TooLargeError:
    """The refusal of a table of more than `limit` columns."""
    return TooLargeError(
        f"there are more columns than the limit of {limit}",
        "remove those that are empty or not needed, or raise TOPSKETCH_MAX_COLUMNS",
        line=line,
    )
