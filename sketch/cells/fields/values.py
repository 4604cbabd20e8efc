"""One value of one field, or a wider form of it: a folder, or a subnet of any length."""

from collections.abc import Sequence
from ipaddress import IPv4Address, IPv6Address, ip_network
from itertools import product
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa

from sketch.errors import QueryError
from sketch.kernels import pairs
from sketch.kernels.fingerprint import fingerprints
from sketch.kernels.pairs import Words
from sketch.keytext import escape, unescape
from sketch.updates import forms
from sketch.updates.containers import quote

Kind = Literal["plain", "folder", "ipv4", "ipv6"]

BITS = {"ipv4": 32, "ipv6": 128}
_MARKS = {"plain": chr(pairs.PLAIN), "folder": chr(pairs.FOLDER), "ipv6": chr(pairs.IPV6)}


class Value(NamedTuple):
    """A value of the field with this number, or a wider form of one.

    A plain value's `text` is escaped as in a record. A folder's ends with a slash, and a subnet's
    is its bits. So the text of a wider form is the start of the text of everything within it.
    """

    field: int
    kind: Kind
    text: str

    @classmethod
    def parse(cls, field: int, text: str) -> "Value":
        """The inverse of `str`."""
        if text.startswith("/") and text.endswith("/*"):
            if not 2 <= text.count("/") <= pairs.FOLDERS + 1:
                raise QueryError(
                    f"the folder {quote(text)} is not counted; choose one that is from 1 to "
                    f"{pairs.FOLDERS} levels deep, such as /shop/*."
                )
            return cls(field, "folder", escape(text[:-1]))
        try:
            network = ip_network(text.strip().removeprefix("[").removesuffix("]"), strict=False)
        except ValueError:
            return cls(field, "plain", escape(text))
        if "%" in text:  # An address with a zone is counted as text.
            return cls(field, "plain", escape(text))
        bits = f"{network.network_address:b}"[: network.prefixlen]
        if network.version == 4 or bits.startswith("0" * 80 + "1" * 16):
            return cls(field, "ipv4", bits if network.version == 4 else bits[96:])
        return cls(field, "ipv6", bits)

    @classmethod
    def named(cls, name: str) -> "Value":
        """The value that the `values` cell keeps under this name."""
        field, mark, text = ord(name[0]) - forms.FIRST_MARK, name[1], name[2:]
        if mark == _MARKS["ipv6"]:
            return cls(field, "ipv6", f"{int(text, 16):0{4 * len(text)}b}")
        return cls(field, "folder" if mark == _MARKS["folder"] else "plain", text)

    @classmethod
    def of_ipv4(cls, tag: int, address: int) -> "Value":
        """The subnet with this id, as `forms.parts_of` splits it."""
        return cls(tag >> 6, "ipv4", f"{address:032b}"[: tag & 63])

    @property
    def is_subnet(self) -> bool:
        """A single address is a subnet too."""
        return self.kind in BITS

    @property
    def is_wide(self) -> bool:
        """Whether it stands for more than one value."""
        return self.kind == "folder" or len(self.text) < BITS.get(self.kind, 0)

    def holds(self, other: "Value") -> bool:
        """Whether every record with the `other` value has this one."""
        if self.field != other.field or not self.is_wide:
            return self == other
        alike = other.kind == self.kind or (self.kind, other.kind) == ("folder", "plain")
        return alike and other.text.startswith(self.text)

    def with_bits(self, bits: str) -> "Value":
        return Value(self.field, self.kind, bits)

    def pieces(self) -> list["Value"]:
        """The counted forms that add up to it: for a subnet, those at the next fourth length."""
        if not self.is_subnet or not (missing := -len(self.text) % 4 if self.text else 4):
            return [self]
        return [self.with_bits(self.text + "".join(end)) for end in product("01", repeat=missing)]

    def cidr(self) -> str:
        """A subnet with its length, even if it is a single address."""
        number = int(self.text.ljust(BITS[self.kind], "0"), 2)
        return f"{(IPv4Address if self.kind == 'ipv4' else IPv6Address)(number)}/{len(self.text)}"

    def __str__(self) -> str:
        if self.is_subnet:
            return self.cidr() if self.is_wide else self.cidr().partition("/")[0]
        return unescape(self.text) + "*" * (self.kind == "folder")


def ids_of(values: Sequence[Value], seed: int) -> Words:
    """The ids that `forms.forms_of` gives to these counted forms."""
    is_ipv4 = np.array([value.kind == "ipv4" for value in values], bool)
    names = [_name(value) for value in values if value.kind != "ipv4"]
    subnets = [
        (field, int(bits.ljust(32, "0"), 2), len(bits))
        for field, kind, bits in values
        if kind == "ipv4"
    ]
    ids = np.empty(len(values), np.uint64)
    ids[~is_ipv4] = fingerprints(pa.array(names, pa.large_string()), seed)[:, 0]
    ids[is_ipv4] = forms.ipv4_ids(*np.array(subnets, np.uint64).reshape(-1, 3).T)
    return ids


def _name(value: Value) -> str:
    field, kind, text = value
    if kind == "ipv6":
        text = f"{int(text, 2):0{len(text) // 4}x}"
    return chr(forms.FIRST_MARK + field) + _MARKS[kind] + text
