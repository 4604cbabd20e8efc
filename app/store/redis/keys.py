"""Which keys a sketch has in Redis, and in which slots."""

import binascii
import functools
import hashlib
import re
from typing import NamedTuple

from redis.crc import REDIS_CLUSTER_HASH_SLOTS as SLOTS

from app.store.errors import InvalidNameError

CATALOG = "topsketch:catalog"
NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,127}")

_LARGEST_TAG = 109_757  # The numbers up to this one reach every slot.


class ShardKeys(NamedTuple):
    """The keys of one shard, in the order that the scripts expect.

    Each field's name is the end of its key, so none can be renamed.
    """

    head: str  # Where the log stands, and how large each other key must be.
    log: str
    trail: str  # The links of the latest entries, which reveal a rollback.
    pieces: str  # The checkpoint's manifest, and the pieces of all blobs.
    loose: str  # The pieces that nothing refers to, by when to free them.
    receipts: str  # The idempotency records.
    expiry: str  # When each record of version 1 was made.
    deadlines: str  # When each later record expires.
    positions: str  # The bookmark of each source.


def is_name(name: str) -> bool:
    return NAME.fullmatch(name) is not None


def check_name(name: str) -> None:
    if not is_name(name):
        raise InvalidNameError(
            f"{name!a:.60} cannot name a sketch; use 1 to 128 ASCII letters, digits, '_', '.' or "
            "'-', and start with neither of the last two."
        )


def shard_keys(name: str, generation: str, index: int, shards: int) -> ShardKeys:
    """Shards are spaced evenly round the slots, and so over primaries that own equal ranges."""
    slot = (_home_slot(name) + index * SLOTS // shards) % SLOTS
    stem = f"{prefix(slot)}:{name}:{generation}:{index}"
    return ShardKeys(*(f"{stem}:{part}" for part in ShardKeys._fields))


def witness_key(name: str) -> str:
    """A second copy of the name's record, which tells a lost record from a deleted one."""
    return f"{prefix(_home_slot(name))}:{name}"


def tombstone_key(name: str) -> str:
    """Says for a while that a sketch which Redis had lost was then deleted."""
    return f"{witness_key(name)}:deleted"


def spare_field(name: str, generation: str) -> str:
    """Where the catalog lists a generation that does not hold its name."""
    return f":{name}:{generation}"


def restore_key(generation: str) -> str:
    """Says, for some seconds at a time, that a restore is still at work on this generation."""
    return f"topsketch:restoring:{generation}"


def prefix(slot: int) -> str:
    """The start of a key in `slot`. Its hash tag is the least number that hashes there."""
    return f"topsketch:{{{_tags()[slot]}}}"


@functools.cache
def _tags() -> dict[int, int]:
    return {binascii.crc_hqx(b"%d" % n, 0) % SLOTS: n for n in range(_LARGEST_TAG, -1, -1)}


def _home_slot(name: str) -> int:
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:2]) % SLOTS
