"""The forms of a field's value: itself, the folders of a path, and the subnets of an address.

An address has a form at every fourth length. Each form has a 64-bit id. That of an IPv4 subnet
spells it out, so it needs no name; any other is the fingerprint of the form's name.

An address with a port is mere text. The command drops the port if it is given a `--prefix`.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sketch.arrays import Ints, Mask
from sketch.kernels import pairs
from sketch.kernels.addresses import IPV4_MAPPED, read_addresses
from sketch.kernels.fingerprint import fingerprints
from sketch.kernels.pairs import Words
from sketch.settings import Settings
from sketch.updates import containers, records

#: The first byte of a name is this plus the number of its field.
FIRST_MARK = ord("0")
#: The upper half of an IPv4 subnet's id is below this, and no half of a pair is.
TAGS = 1024

_LENGTHS = np.arange(4, 33, 4, dtype=np.uint64)


class Forms(NamedTuple):
    """The forms of some records, for each distinct value once.

    Record `r` has the value `codes[f, r]` in field `f`. Value `v` has the forms from `starts[v]` up
    to `starts[v + 1]`. Those at `named` have the `names`, and the others are IPv4 subnets.
    """

    codes: Ints
    starts: Ints
    ids: Words
    named: Ints
    names: pa.Array


def forms_of(settings: Settings, keys: pa.Array) -> Forms:
    codes = np.empty((len(settings.fields), len(keys)), np.int64)
    counts: list[Ints] = []
    ids: list[Words] = []
    has_name: list[Mask] = []
    names: list[pa.Array] = []
    values = 0
    for field, column in enumerate(records.split(keys, len(settings.fields))):
        coded = column.dictionary_encode()
        distinct = coded.dictionary
        addresses, is_other = np.zeros((len(distinct), 2), np.uint64), np.zeros(len(distinct), bool)
        read_addresses(*containers.buffers(distinct), np.zeros(8, np.int64), addresses, is_other)
        is_ipv4 = ~is_other & (addresses[:, 1] == 0) & (addresses[:, 0] >> 32 == IPV4_MAPPED >> 32)
        rest, ipv4 = np.flatnonzero(~is_ipv4), np.flatnonzero(is_ipv4)

        numbers = np.empty(len(distinct), np.int64)
        numbers[np.concatenate([rest, ipv4])] = np.arange(values, values + len(distinct))
        codes[field] = numbers[coded.indices.to_numpy()]
        values += len(distinct)

        texts = containers.buffers(distinct.take(rest))
        each, *parts = pairs.name_forms(
            *texts, addresses[rest], ~is_other[rest], FIRST_MARK + field
        )
        names.append(pa.LargeStringArray.from_buffers(each.sum(), *map(pa.py_buffer, parts)))
        subnets = ipv4_ids(field, addresses[ipv4, :1] & np.uint64(2**32 - 1), _LENGTHS).ravel()
        counts += each, np.full(len(ipv4), len(_LENGTHS))
        ids += fingerprints(names[-1], settings.seed)[:, 0], subnets
        has_name += np.ones(len(names[-1]), bool), np.zeros(len(subnets), bool)
    starts = np.concatenate([[0], np.concatenate(counts).cumsum()])
    named = np.flatnonzero(np.concatenate(has_name))
    return Forms(codes, starts, np.concatenate(ids), named, pa.concat_arrays(names))


def ipv4_ids(field: int | Words, addresses: Words, lengths: Words) -> Words:
    """Above the subnet's first address come six bits of its length, and then its field."""
    host_bits = np.uint64(32) - lengths
    tags = np.uint64(field) << np.uint64(6) | lengths
    return pairs.mix(tags << np.uint64(32) | addresses >> host_bits << host_bits)


def halves(ids: Words, seed: int) -> Words:
    """The 32 bits that stand for each form in the key of a pair."""
    return (pairs.mix(ids + np.uint64(seed)) >> np.uint64(32)).clip(min=np.uint64(TAGS))


def pair_keys(first: Words, second: Words) -> Words:
    """The keys that `pairs.pair_all` makes of these halves."""
    return pairs.mix(np.maximum(first, second) << np.uint64(32) | np.minimum(first, second))


def parts_of(keys: Words) -> tuple[Words, Words]:
    """The halves of pairs, or else the tags and the first addresses of IPv4 subnets."""
    words = pairs.unmix(keys)
    return words >> np.uint64(32), words & np.uint64(2**32 - 1)
