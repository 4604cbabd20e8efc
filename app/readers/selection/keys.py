"""Keys and groups: one column as it is or several joined, and addresses under their subnets."""

from ipaddress import IPv6Address

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.readers.addresses import masked, packed, parse_addresses
from app.readers.arrays import TEXT, is_bytes, is_text, mask, sizes
from app.readers.errors import ReadError, TooLargeError, listing, quote
from app.readers.options import ReadOptions
from app.readers.records import Kind, Records
from app.readers.selection.cells import Cells, dotted, joined
from app.readers.selection.question import noun_of
from sketch.arrays import Keys, Mask
from sketch.kernels.addresses import IPV4_MAPPED
from sketch.settings import Settings
from sketch.updates import texts

_IPV6_SUBNET = 64


def prepare_part(part: Cells, records: Records, options: ReadOptions, key_type: str) -> None:
    """Fill in or flag the missing values in one column of a key or a group."""
    if options.keep_empty and key_type == "text" and part.values.null_count:
        empty = (
            mask(part.values.is_null()) if part.kinds is None else part.are(Kind.NULL, Kind.ABSENT)
        )
        part.to_text()
        part.fill(empty, "")
    is_update = records.heading.closed and options.key is None
    part.require_values(records, booleans=key_type == "text" and not is_update)
    if key_type == "ipv4" and part.kinds is not None:
        part.format_addresses()


def keys_of(
    parts: list[Cells], options: ReadOptions, settings: Settings, most_bytes: int
) -> pa.Array:
    """The keys, as the library takes them. What is wrong with them is flagged in the first part."""
    keys, key_type, fields = parts[0].values, settings.key_type, settings.fields
    # A client sends records that are joined already, in a column called "key".
    if fields[1:] and len(parts) != len(fields) and options.key != "key":
        raise ReadError(
            f"the sketch has the {len(fields)} fields {listing(fields)}",
            "name one column for each with {key}, in that order, or leave it out",
        )
    if options.prefix is not None or options.prefix6 is not None:
        columns = _under_subnets(parts, options, with_length=key_type == "text" and not fields)
        keys = texts.joined(columns)
    elif parts[1:] or (key_type == "text" and not _is_plain(keys)):
        keys = _as_text(parts)
    _flag_long(keys, parts[0], most_bytes)
    return pc.ascii_trim_whitespace(keys) if key_type != "text" and is_text(keys) else keys


def groups_of(parts: list[Cells], most_bytes: int) -> pa.Array:
    """The groups, which are text whatever the keys are."""
    groups = _as_text(parts)
    _flag_long(groups, parts[0], most_bytes)
    return groups


def _as_text(parts: list[Cells]) -> pa.Array:
    for part in parts:
        part.to_text()
    return texts.joined([part.values for part in parts])


def _flag_long(values: pa.Array, cells: Cells, limit: int) -> None:
    if (is_text(values) or is_bytes(values)) and values.get_total_buffer_size() > limit:
        size = sizes(values)
        cells.flaws.flag(size > limit, lambda row: _too_long(noun_of(cells.role), size[row], limit))


def _is_plain(keys: pa.Array) -> bool:
    """Whether the library turns these into text itself, or suggests a better key type."""
    return is_text(keys) or is_bytes(keys) or isinstance(keys.type, pa.UuidType)


def _under_subnets(
    parts: list[Cells], options: ReadOptions, *, with_length: bool
) -> list[pa.Array]:
    """Each part that is an address as its subnet. A key needs one such part."""
    ipv4 = 32 if options.prefix is None else options.prefix
    ipv6 = _IPV6_SUBNET if options.prefix6 is None else options.prefix6
    columns, found = [], np.zeros(len(parts[0].values), np.bool_)
    for part in parts:
        keys, valid = _addresses(part, alone=len(parts) == 1)
        is_ipv4 = (keys[:, 1] == 0) & (keys[:, 0] >> 32 == IPV4_MAPPED >> 32)
        suffix = pa.scalar(f"/{ipv4}" * with_length, TEXT)
        subnets = joined([dotted(masked(keys, 96 + ipv4)[:, 0]), suffix], "")
        if not is_ipv4.all():
            others = _ipv6_subnets(keys[~is_ipv4], ipv6, f"/{ipv6}" * with_length)
            subnets = pc.replace_with_mask(subnets, ~is_ipv4, others)
        kept = part.values if is_text(part.values) else pa.scalar(None, TEXT)
        columns.append(subnets if valid.all() else pc.if_else(valid, subnets, kept))
        found |= valid
    written = parts[0].values
    if options.keep_empty and is_text(written):
        found |= sizes(written) == 0
    parts[0].flaws.flag(~found, lambda row: _no_address(written[row]))
    return columns


def _addresses(part: Cells, *, alone: bool) -> tuple[Keys, Mask]:
    """Each cell as 128 bits, and which are addresses. A part `alone` may be a number or packed."""
    if alone and (is_bytes(part.values) or pa.types.is_fixed_size_binary(part.values.type)):
        return parse_addresses(part.values.cast(pa.large_binary()))
    if alone:
        part.format_addresses()
    part.to_text()
    return parse_addresses(part.values)


def _ipv6_subnets(keys: Keys, bits: int, suffix: str) -> pa.Array:
    coded = packed(masked(keys, bits)).dictionary_encode()
    subnets = [f"{IPv6Address(subnet.as_py())}{suffix}" for subnet in coded.dictionary]
    return pa.array(subnets, TEXT).take(coded.indices)


def _no_address(key: pa.Scalar) -> ReadError:
    return ReadError(
        f"key {quote(str(key.as_py()))} is not an IP address, so it has no subnet",
        "drop {prefix}, or pass over such rows with {skip_bad}",
    )


def _too_long(noun: str, size: int, limit: int) -> TooLargeError:
    return TooLargeError(
        f"the {noun} is {size} bytes long, over the limit of {limit}",
        "shorten it, raise TOPSKETCH_MAX_KEY_BYTES, or pass over such rows with {skip_bad}",
    )
