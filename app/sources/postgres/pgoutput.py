"""The messages of the `pgoutput` plugin, protocol version 1, with values as text.

PostgreSQL's manual lists them under "Logical Replication Message Formats".
"""

import struct
from typing import NamedTuple

Row = list[bytes | None]

_INT16, _INT32, _LSN = struct.Struct(">H"), struct.Struct(">I"), struct.Struct(">Q")
_TEXT, _UNCHANGED = b"tu"


class Begin(NamedTuple):
    """Transactions come whole and in the order of `commit`, where their commit record starts."""

    commit: int


class Commit(NamedTuple):
    #: Where the commit record ends.
    end: int


class Relation(NamedTuple):
    """Precedes a table's first change, and comes again when its columns may have changed."""

    oid: int
    columns: list[str]


class Change(NamedTuple):
    """An insert has no `old` row and a delete no `new` one. Unless `whole`, the old row is lost."""

    oid: int
    old: Row | None
    new: Row | None
    whole: bool


class Truncate(NamedTuple):
    pass


Event = Begin | Commit | Relation | Change | Truncate


def decode(message: bytes) -> Event | None:
    """`None` for what says nothing of rows: origins and the names of types."""
    match message[:1]:
        case b"I" | b"U" | b"D":
            return _change(message)
        case b"B":
            return Begin(_LSN.unpack_from(message, 1)[0])
        case b"C":
            return Commit(_LSN.unpack_from(message, 10)[0])
        case b"R":
            return _relation(message)
        case b"T":
            return Truncate()
        case b"O" | b"Y":
            return None
    raise ValueError(f"pgoutput sent a message of the unknown kind {message[:1]!r}.")


def _relation(message: bytes) -> Relation:
    _schema, _name, rest = message[5:].split(b"\0", 2)
    columns, at = [], 3  # After the replica identity and the count.
    for _ in range(_INT16.unpack_from(rest, 1)[0]):
        end = rest.index(b"\0", at + 1)  # Flags come first, and the type and its modifier after.
        columns.append(rest[at + 1 : end].decode())
        at = end + 9
    return Relation(_INT32.unpack_from(message, 1)[0], columns)


def _change(message: bytes) -> Change:
    oid, kind, first = _INT32.unpack_from(message, 1)[0], message[:1], message[5:6]
    if kind == b"I":
        return Change(oid, None, _row(message, 6, None)[0], whole=True)
    if first != b"O":  # The old row's key alone, or not even that.
        return Change(oid, None, None, whole=False)
    old, at = _row(message, 6, None)
    return Change(oid, old, _row(message, at + 1, old)[0] if kind == b"U" else None, whole=True)


def _row(message: bytes, at: int, old: Row | None) -> tuple[Row, int]:
    """A large value that an update left alone is sent only in the old row."""
    row: Row = []
    count, at = _INT16.unpack_from(message, at)[0], at + 2
    for index in range(count):
        kind, at = message[at], at + 1
        if kind == _TEXT:
            start = at + 4
            at = start + _INT32.unpack_from(message, at)[0]
            row.append(message[start:at])
        elif kind != _UNCHANGED:
            row.append(None)
        elif old is None:
            raise ValueError("pgoutput left out a large value, and sent no old row that has it.")
        else:
            row.append(old[index])
    return row, at
