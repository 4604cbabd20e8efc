"""Which columns hold the key, the delta and the time."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

from app.readers.errors import ReadError, listing, quote
from app.readers.options import ReadOptions

KEY_NAMES = ("key", "index")

_AMOUNT = re.compile(r"[-+−(]?[$€£]?(?:\d+(?:[\s,.'’]\d{3})*[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?\)?")
_AMOUNT_CHARACTERS = 40


def wanted(options: ReadOptions) -> dict[str, str | None]:
    """The roles to read, each with the column that the user chose for it, if any."""
    roles = {"key": options.key, "delta": options.delta}
    if options.needs_time or options.time is not None:
        roles["time"] = options.time
    return {role: None if column is None else str(column) for role, column in roles.items()}


def number(column: str | None) -> int | None:
    """The index that `column` gives, if it is a column number."""
    if column is not None and column.isascii() and column.isdigit() and len(column) < 10:
        return int(column) - 1
    return None


def fold(name: str) -> str:
    """`name` without the differences that people do not see or mean."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def choose(names: Sequence[str], options: ReadOptions) -> dict[str, int]:
    """The index in `names` of each role that has a column."""
    chosen = {}
    for role, column in wanted(options).items():
        index = _find(names, role, column)
        if index is not None:
            chosen[role] = index
        elif column is not None or role == "time" or (role == "key" and len(names) != 1):
            raise missing(role, column, names)
        elif role == "key":
            chosen[role] = 0
    if options.delta is None and chosen.get("delta") == chosen["key"]:
        del chosen["delta"]
    if "delta" not in chosen and fold(names[chosen["key"]]) in KEY_NAMES:
        for name in misspelt_deltas(names):
            raise misspelt(name, "column")
    return chosen


def _find(names: Sequence[str], role: str, column: str | None) -> int | None:
    """An exact name wins over one in another case, and either over a column number."""
    for name in [column] if column is not None else KEY_NAMES if role == "key" else [role]:
        found = [index for index, other in enumerate(names) if other == name]
        found = found or [index for index, other in enumerate(names) if fold(other) == fold(name)]
        if len(found) > 1:
            raise ReadError(
                f"columns {found[0] + 1} and {found[1] + 1} are both called {quote(name)}",
                f"choose one by its number with {{{role}}}",
            )
        if found:
            return found[0]
    index = number(column)
    return index if index is not None and 0 <= index < len(names) else None


def missing(role: str, column: str | None, names: Sequence[str], noun: str = "column") -> ReadError:
    """The refusal of an input that lacks the column for `role`."""
    return ReadError(
        f"there is no {noun} {quote(role if column is None else column)}; "
        f"the {noun}s are {listing(names)}",
        f"name the one that holds the {role} with {{{role}}}",
    )


def leaves_delta_open(names: Sequence[str], options: ReadOptions) -> bool:
    """Whether other columns would go unread, and each row count 1, without the user's say."""
    unasked = options.key is None and options.delta is None
    return unasked and len(names) > 1 and "delta" not in map(fold, names)


def unread_amounts(row: Mapping[str, object], options: ReadOptions) -> list[str]:
    """The columns of a first `row` that hold a number, and are neither its key nor its time."""
    taken = {"", "time", fold(str(options.time or ""))}
    taken.add("key" if "key" in map(fold, row) else "index")
    return [name for name, value in row.items() if fold(name) not in taken and _is_amount(value)]


def _is_amount(value: object) -> bool:
    if isinstance(value, str):
        return len(value) <= _AMOUNT_CHARACTERS and bool(_AMOUNT.fullmatch(value))
    return type(value) in (int, float)


def unnamed_delta(name: str, noun: str) -> ReadError:
    """The refusal to count 1 beside a number that may be the delta."""
    return ReadError(
        f'there is no "delta", but the {noun} {quote(name)} holds a number',
        "to add it up name it with {delta}, or to count 1 for each row name the key with {key}",
    )


def misspelt(name: str, noun: str) -> ReadError:
    """The refusal to count 1 where a delta seems to have been meant."""
    return ReadError(
        f'there is no "delta", but there is a {noun} {quote(name)}',
        "correct its spelling, or name it with {delta}",
    )


def misspelt_deltas(names: Iterable[str]) -> list[str]:
    """Those of `names` that are "delta" but for case, spaces and one slip of the keyboard."""
    return [name for name in names if len(name) < 12 and _one_slip(fold(name), "delta")]


def _one_slip(typed: str, meant: str) -> bool:
    while typed and meant and typed[0] == meant[0]:
        typed, meant = typed[1:], meant[1:]
    swapped = typed[1::-1] + typed[2:]
    return meant in (typed, typed[1:], swapped) or meant[1:] in (typed, typed[1:])
