"""Signs that a delta was meant, where none was found and each row would count 1."""

import re
from collections.abc import Iterable, Mapping, Set

import numpy as np

from app.readers.arrays import marking
from app.readers.errors import ReadError, ReadWarning, listing, quote
from app.readers.options import ReadOptions
from app.readers.records import Records
from app.readers.wanted import fold
from sketch.arrays import Mask

KEY_NAMES = ("key", "index")

_AMOUNT = re.compile(r"[-+−(]?[$€£]?(?:\d+(?:[\s,.'’]\d{3})*[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?\)?")
_AMOUNT_CHARACTERS = 40
_OF_CHANGES = {"__deleted", "__op"}
_FLATTENED = ReadWarning(
    "these look like flattened change events, whose updates and deletes take nothing back",
    "drop Debezium's ExtractNewRecordState transform, and set {format} to debezium",
)


class MissedDeltas:
    """Follows the records of one input, and flags those in which a delta seems to be missed."""

    def __init__(self, options: ReadOptions, asked: Set[str]) -> None:
        self._options, self._asked = options, asked
        self._watches_first = options.key is None and options.delta is None

    def flag(self, records: Records) -> None:
        heading, options = records.heading, self._options
        if not heading.schemaless:
            if self._watches_first and len(heading.names) > 1 and not heading.unnamed:
                self._refuse_unnamed_column(records)
        elif heading.closed and options.key is None:
            if records.others:
                self._flag_unknown(records)
        else:
            if _OF_CHANGES & {*records.others, *heading.names}:
                records.warnings = *records.warnings, _FLATTENED
            if options.delta is None and options.key in (None, *KEY_NAMES):
                _flag_misspelt(records)
            if self._watches_first:
                self._flag_unnamed_field(records)

    def _flag_unnamed_field(self, records: Records) -> None:
        """Stop if the first record with a key also has a number that could be its delta."""
        keyed = (row for row in range(records.count) if records.whole(row).keys() & KEY_NAMES)
        if (row := next(keyed, None)) is not None:
            self._watches_first, record = False, records.whole(row)
            if unread := self._unread(_amounts(record), record):
                error = _unnamed_delta(unread[0], "field")
                records.flaws.flag(marking([row], records.count), error, fatal=True)

    def _refuse_unnamed_column(self, records: Records) -> None:
        heading = records.heading
        self._watches_first = False
        if "delta" in heading.names:
            return
        numeric = _amounts(records.whole(0)) if heading.numeric is None else heading.numeric
        for name in self._unread(numeric, heading.names):
            error = _unnamed_delta(name, "column")
            error.line = heading.line
            raise error

    def _unread(self, numeric: Iterable[str], names: Iterable[str]) -> list[str]:
        """The `numeric` columns that have no use, if none of `names` is the delta."""
        folded = set(map(fold, names))
        used = {"", "time", "key" if "key" in folded else "index", *map(fold, self._asked)}
        # pandas adds its row labels under such names.
        unused = (name for name in numeric if not name.startswith("__index_level_"))
        return [] if "delta" in folded else [name for name in unused if fold(name) not in used]

    def _flag_unknown(self, records: Records) -> None:
        roots = {name.partition(".")[0] for name in self._asked}
        if unknown := set(records.others) - {"time", *roots}:

            def explain(row: int) -> ReadError:
                name = next(name for name in records.whole(row) if name in unknown)
                known = listing(["key", "delta", "time"])
                return ReadError(
                    f"field {quote(name)} is not known; an update has {known}",
                    "correct it, or name the fields to read with {key} and {delta}",
                )

            records.flaws.flag(having(records, unknown), explain)


def having(records: Records, names: Set[str]) -> Mask:
    """Which schemaless records have one of these fields."""
    wholes = map(records.whole, range(records.count))
    return ~np.fromiter(map(names.isdisjoint, wholes), np.bool_, records.count)


def _flag_misspelt(records: Records) -> None:
    if suspects := set(misspelt_deltas(records.others)):
        records.flaws.flag(
            having(records, suspects) & ~having(records, {"delta"}),
            lambda row: misspelt(min(suspects.intersection(records.whole(row))), "field"),
        )


def _amounts(record: Mapping[str, object]) -> list[str]:
    return [name for name, value in record.items() if _is_amount(value)]


def _is_amount(value: object) -> bool:
    if isinstance(value, str):
        return len(value) <= _AMOUNT_CHARACTERS and bool(_AMOUNT.fullmatch(value))
    return type(value) in (int, float)


def _unnamed_delta(name: str, noun: str) -> ReadError:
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
