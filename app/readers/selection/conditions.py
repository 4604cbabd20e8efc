"""Conditions such as `status>=500` and `client in 10.0.0.0/8`."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from decimal import Decimal
from functools import cached_property
from ipaddress import ip_network

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.readers.addresses import masked, packed, parse_addresses
from app.readers.arrays import TEXT, is_text, marking, mask, matches, non_null
from app.readers.errors import ReadError, quote, regex_fault
from sketch.arrays import Ints, Keys, Mask
from sketch.errors import UpdateError
from sketch.kernels.numerals import EXACT, MALFORMED, TOO_LARGE
from sketch.keytext import visible
from sketch.updates import numerals, times
from sketch.updates.addresses import encode_ipv6

_OPERATOR = re.compile(r"[<>!=]=|!~|[=<>~]| (?:not +)?in(?=[ (\[])", re.IGNORECASE)
_COMPARISONS = {
    "=": "equal",
    "!=": "not_equal",
    "<": "less",
    "<=": "less_equal",
    ">": "greater",
    ">=": "greater_equal",
}
_NUMBER = re.compile(r"[-+]?(?:\d{1,60}\.?\d{0,60}|\.\d{1,60})(?:[eE][-+]?\d\d?)?", re.ASCII)
_SMALL_INTEGER = re.compile(r"[-+]?\d{1,18}", re.ASCII)
_SPECIAL_WORDS = "", "null", "true", "false"
_DATE = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
_LIKE_A_QUANTITY = re.compile(r"[-+(]?[$€£]?[.,]?\d|[A-Za-z]{3,9}\.? \d\d?,? \d{4}")
_LIKE_A_SUBNET = re.compile(r"[\d.]+\.[\d.]+/\d*|[\dA-Fa-f]*:[\dA-Fa-f:.]+/\d*")
_MEMBER = re.compile(r"""(?:^|,) *("[^"]*"|'[^']*'|[^,]*?) *(?=,|$)""")
# As Unix seconds, a smaller number falls on 1 January 1970. It is more likely a count of days.
_SECOND_DAY = 86_400_000
_MOST_MEANINGS = 8


@dataclass(frozen=True)
class Condition:
    """An operator and the value after it. A value in quotes is text, even if it reads as a number.

    Without quotes, `true` and `false` match in any case, and `null` means a missing value. A cell
    that cannot be compared with the value meets only `!=` and `not in`.
    """

    operator: str
    written: str

    @cached_property
    def value(self) -> str:
        text = self.written
        is_quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "\"'"
        return text[1:-1] if is_quoted and self.compares else text

    @property
    def compares(self) -> bool:
        return self.operator in _COMPARISONS

    @property
    def is_negative(self) -> bool:
        return self.operator in ("!=", "not in")

    @cached_property
    def members(self) -> list["Condition"]:
        """For `in` and `not in`, a test of equality with each value in the list."""
        bare = re.sub(r"^\((.*)\)$|^\[(.*)\]$", r"\1\2", self.written)
        return [Condition("=", one) for one in _MEMBER.findall(bare) if "in" in self.operator]

    @cached_property
    def is_numeric(self) -> bool:
        is_number = self.compares and bool(_NUMBER.fullmatch(self.written))
        return is_number or any(one.is_numeric for one in self.members)

    @cached_property
    def is_time(self) -> bool:
        with suppress(UpdateError):
            if self.compares and _DATE.match(self.written):
                return bool(self._span(None))
        return any(one.is_time for one in self.members)

    @cached_property
    def lacks_offset(self) -> bool:
        return any(times.read(one.value)[1].any() for one in self.members or [self] if one.is_time)

    @cached_property
    def subnet(self) -> tuple[Keys, int] | None:
        """The value's first address and its length in 128 bits, if it is a subnet or an address."""
        with suppress(ValueError):
            subnet = ip_network(self.written, strict=False)
            return encode_ipv6([str(subnet[0])]), subnet.prefixlen + 128 - subnet.max_prefixlen
        return None

    @property
    def has_addresses(self) -> bool:
        return any(one.subnet for one in self.members)

    @property
    def expects(self) -> str:
        return "an address" if self.has_addresses else "a time" if self.is_time else "a number"

    @property
    def orders(self) -> bool:
        return self.compares and self.operator not in ("=", "!=")

    @property
    def asks_for_missing(self) -> bool:
        return self.operator in ("=", "!=") and self.written in ("", "null")

    def verify(self) -> None:
        """Refuse what is not valid, and what would be compared as text only by mistake."""
        if self.compares and self.written.startswith(tuple("<>=~")):
            raise ReadError(
                f"{quote(self.operator + self.written[0])} is not an operator",
                "give {where} one of = != < <= > >= ~ !~, or put its value in quotes",
            )
        for one in self.members:
            if _LIKE_A_SUBNET.fullmatch(one.written) and not one.subnet:
                raise ReadError(
                    f"{quote(one.written)} is not a subnet",
                    "write it like 10.0.0.0/8 in {where}, or put it in quotes to compare as text",
                )
        is_word = not (self.is_numeric or self.is_time)
        if self.orders and is_word and _LIKE_A_QUANTITY.match(self.written):
            raise ReadError(
                f"{quote(self.written)} is neither a number nor a time",
                "give {where} a single value, such as 1234.5 or 2024-05-17, "
                "or put it in quotes to compare as text",
            )
        try:
            self.test(pa.array([""], TEXT), None)
        except (pa.ArrowException, UnicodeError) as error:
            cause = f"{quote(self.value)} is not valid ({regex_fault(error)})"
            raise ReadError(cause, "correct {where}") from None

    def test(self, cells: pa.Array, zone: str | None) -> tuple[Mask, Mask]:
        """Which of these texts pass, and which are not of the kind that the condition `expects`."""
        if self.members:
            return self._on_members(cells, zone)
        if self.is_numeric:
            return self._on_numbers(cells)
        if self.is_time:
            return self.on_times(cells, zone)
        return self._on_text(cells), np.zeros(len(cells), np.bool_)

    def _on_members(self, cells: pa.Array, zone: str | None) -> tuple[Mask, Mask]:
        """A list may be long, so its subnets, integers and words are each looked up at once."""
        coded = cells.dictionary_encode(null_encoding="encode")
        values, rows = coded.dictionary, coded.indices.to_numpy()
        results, words, integers, subnets = [], [], [], []
        for one in self.members:
            if one.subnet:
                subnets.append(one.subnet)
            elif _SMALL_INTEGER.fullmatch(one.written):
                integers.append(int(one.value))
            elif one.is_numeric or one.is_time or one.written.lower() in _SPECIAL_WORDS:
                results.append(one.test(values, zone))
            else:
                words.append(one.value)
        if subnets:
            results.append(_in_subnets(values, subnets))
        if words or integers:
            results.append((_among(values, words, integers), np.zeros(len(values), np.bool_)))
        found, unfit = np.zeros(len(values), np.bool_), np.ones(len(values), np.bool_)
        for equal, other_kind in results:
            found, unfit = found | equal, unfit & other_kind
        return (found != self.is_negative)[rows], unfit[rows]

    def _on_text(self, cells: pa.Array) -> Mask:
        """A missing value is tested as empty text, but is neither less nor greater than any."""
        if not self.compares:
            found = mask(pc.match_substring_regex(cells.fill_null(""), self.value))
            return found if self.operator == "~" else ~found
        if self.written.lower() in ("true", "false") and not self.orders:
            return self._compare(pc.ascii_lower(cells.fill_null("")), self.written.lower())
        filled = cells if self.orders else cells.fill_null(self.value * self.asks_for_missing)
        return self._compare(filled, pa.scalar(self.value, TEXT))

    def _on_numbers(self, cells: pa.Array) -> tuple[Mask, Mask]:
        """Compares exactly, with no float in between."""
        value = Decimal(self.value)
        places = max(-int(value.as_tuple().exponent), 0)
        bound = int("".join(map(str, value.as_tuple().digits)))
        bound *= 10 ** max(int(value.as_tuple().exponent), 0)
        magnitudes, negative, rests = numerals.read(cells.fill_null(""), places)
        beyond = (rests != EXACT) & (magnitudes == bound) | (rests == TOO_LARGE)
        order = np.where(beyond | (magnitudes > bound), 1, np.where(magnitudes < bound, -1, 0))
        for row in np.flatnonzero(rests == TOO_LARGE) if bound >= 2**64 else ():
            order[row] = _order_of_huge(cells[row].as_py(), value)
        negative &= (magnitudes > 0) | (rests != EXACT)
        order = np.where(negative == (value < 0), order, 1) * np.where(negative, -1, 1)
        words = rests == MALFORMED  # Whether a word equals a number is clear; its order is not.
        return self._on_order(order, words), _filled(cells, words & self.orders)

    def on_times(self, cells: pa.Array, zone: str | None) -> tuple[Mask, Mask]:
        """As `test`, for times as text or typed. Those with no offset are in `zone`."""
        try:
            start, end = self._span(zone)
        except UpdateError as error:
            raise ReadError(visible(error.reason).rstrip("."), "correct {where}") from None
        rows = np.flatnonzero(non_null(cells))
        try:
            instants = times.encode(cells.take(rows), zone)
        except UpdateError as error:
            rows = np.delete(rows, error.positions)
            instants = times.encode(cells.take(rows), zone)
        if is_text(cells) and start >= _SECOND_DAY:
            are_times = (
                (instants <= 0) | (instants >= _SECOND_DAY) | ~matches(cells.take(rows), r"\d+")
            )
            rows, instants = rows[are_times], instants[are_times]
        order, others = np.zeros(len(cells), np.int64), ~marking(rows, len(cells))
        order[rows] = np.where(instants < start, -1, instants >= end)
        return self._on_order(order, others), _filled(cells, others)

    def _span(self, zone: str | None) -> tuple[int, int]:
        """The milliseconds that the value covers: a whole day if it is only a date."""
        start = times.encode(self.value, zone).item()
        if _DATE.fullmatch(self.value) and (day := date.fromisoformat(self.value)) < date.max:
            return start, times.encode(str(day + timedelta(1)), zone).item()
        return start, start + 1

    def _on_order(self, order: Ints, unordered: Mask) -> Mask:
        """Which cells pass, given whether each is below (-1), at (0) or above (1) the value."""
        return np.where(unordered, self.is_negative, self._compare(order, 0))

    def _compare(self, cells: object, value: object) -> Mask:
        return mask(getattr(pc, _COMPARISONS[self.operator])(cells, value))


def _among(cells: pa.Array, words: list[str], integers: list[int]) -> Mask:
    texts = cells.fill_null("")
    magnitudes, negative, rests = numerals.read(texts, 0)
    numbers = magnitudes.view(np.int64) * np.where(negative, -1, 1)
    found: Mask = np.isin(numbers, integers) & (rests == EXACT) & (magnitudes < 2**63)
    return found | mask(pc.is_in(texts, pa.array(words, TEXT)))


def _in_subnets(cells: pa.Array, subnets: list[tuple[Keys, int]]) -> tuple[Mask, Mask]:
    addresses, valid = parse_addresses(cells)
    found = np.zeros(len(cells), np.bool_)
    for length in {bits for _, bits in subnets}:
        firsts = np.concatenate([first for first, bits in subnets if bits == length])
        found |= mask(pc.is_in(packed(masked(addresses, length)), packed(firsts)))
    return found & valid, _filled(cells, ~valid)


def _filled(cells: pa.Array, rows: Mask) -> Mask:
    """Those of `rows` that hold a value. A blank or a dash stands for none."""
    if not rows.any():
        return rows
    rows = rows & non_null(cells)
    return rows & ~matches(cells.fill_null(""), r" *-? *") if is_text(cells) else rows


def _order_of_huge(text: str, value: Decimal) -> int:
    try:
        return int(Decimal(text).copy_abs().compare(value.copy_abs()))
    except ArithmeticError:  # An exponent beyond even a Decimal's.
        return 1


def parse_conditions(text: str) -> list[tuple[str, Condition]]:
    """Each column and condition that `text` can mean, the longest name first."""
    found = []
    for mark in _OPERATOR.finditer(text):
        operator = " ".join(mark[0].lower().split()).replace("==", "=")
        if name := text[: mark.start()].strip(" "):
            found.append((name, Condition(operator, text[mark.end() :].strip(" "))))
    if not found:
        raise ReadError(
            f"{quote(text)} is not a condition",
            "give {where} a column, one of = != < <= > >= ~ !~ in, and a value, "
            "in quotes for a shell",
        )
    return found[:_MOST_MEANINGS][::-1]
