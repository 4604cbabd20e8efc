"""The parts of a log that hold no records: a line that is too long, and zeros left by a crash."""

from typing import NamedTuple

from app.readers.transport.stream import BLOCK_BYTES
from app.sources.files.log import Log

_ZEROS = bytes(64)


class Damage(NamedTuple):
    """A line at `start`: it has zeros at the offset `zeros`, or is too long."""

    start: int
    zeros: int | None = None


def find(data: bytes, limit: int) -> Damage | None:
    """The first damage in `data`, where a line may have `limit` bytes."""
    zeros, start = data.find(_ZEROS), 0
    stop = len(data) if zeros < 0 else zeros
    while stop - start > limit:
        if (end := data.rfind(b"\n", start, start + limit + 1)) < 0:
            return Damage(start)
        start = end + 1
    return None if zeros < 0 else Damage(data.rfind(b"\n", 0, zeros) + 1, zeros)


def end_of(damage: Damage, log: Log) -> int | None:
    """The offset at which lines begin again, if they do yet. `damage` lies in what is unread."""
    if damage.zeros is None:
        return _next_line(log, log.offset + damage.start)
    end = log.after_zeros(log.offset + damage.zeros)
    return end if end < log.size else None


def after_lost_tail(log: Log, counted: int) -> int:
    """Where to go on in a file that had `counted` bytes counted, and then lost some of them.

    What its writer has added since cannot be told from what was left, so this is the first offset
    from which no line can count twice.
    """
    if counted >= log.size or log.read(counted - 1, 1) in b"\n\0":
        return min(counted, log.size)
    return _next_line(log, counted) or log.size


def _next_line(log: Log, at: int) -> int | None:
    while block := log.read(at, BLOCK_BYTES):
        if (end := block.find(b"\n")) >= 0:
            return at + end + 1
        at += len(block)
    return None
