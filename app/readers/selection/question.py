"""Which columns hold the key, delta, time and group, and the values that conditions test."""

from collections.abc import Iterator, Sequence, Set
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from app.readers.errors import ReadError, listing, quote
from app.readers.options import WHITESPACE, ReadOptions
from app.readers.records import Heading, Kind, Records
from app.readers.selection.candidates import Candidate, candidates_of
from app.readers.selection.conditions import Condition
from app.readers.selection.missed_deltas import KEY_NAMES, misspelt, misspelt_deltas
from app.readers.wanted import Clues, fold, number
from sketch.arrays import Ints

# The names under which each role is looked for, in this order, if no option names its column.
_USUAL = {"key": KEY_NAMES, "delta": ("delta",), "time": ("time", "timestamp", "ts", "@timestamp")}


class Plan(NamedTuple):
    """A question applied to one heading. Columns go by index, the extra ones after its own."""

    #: For each role, its columns.
    columns: dict[str, tuple[int, ...]]
    conditions: tuple[tuple[int, Condition], ...]
    #: How the delta is made of its columns.
    delta: Candidate
    #: For each role, the fields to look in where a schemaless record lacks its column.
    fallbacks: dict[str, tuple[int, ...]]


class Question:
    """A column of exactly an option's text always wins over its other meanings.

    `extras` name columns that the formats do not give. An input's own column of that name wins.
    """

    def __init__(self, options: ReadOptions, key_type: str, extras: tuple[str, ...] = ()) -> None:
        self._key_type, self.extras = key_type, extras
        if options.keep_empty and key_type != "text" and options.by is None:
            raise ReadError(f"an empty key is not of the type {key_type}", "drop {keep_empty}")
        if (options.prefix, options.prefix6) != (None, None) and key_type in ("integer", "uuid"):
            raise ReadError(f"a subnet is not a key of the type {key_type}", "drop {prefix}")
        roles = ["key", "delta", *["time"] * (options.needs_time or options.time is not None)]
        roles += ["by"] * (options.by is not None)
        texts = [(role, getattr(options, role)) for role in roles]
        # The roles that are left to the usual names, and the options that are given.
        self._unnamed = [role for role, text in texts if text is None]
        self._given = [
            (role, candidates_of(role, str(text)))
            for role, text in [*texts, *(("where", text) for text in options.where)]
            if text is not None
        ]
        every = [candidates for _, candidates in self._given]
        asked = {name for candidates in every for name in candidates[-1].names}
        self.asked = frozenset(asked.difference(extras))
        roots = (one.roots for candidates in every for one in candidates)
        self._roots = frozenset().union(*roots, *_USUAL.values())
        named = (tuple(map(self._names_needed, candidates)) for candidates in every)
        deltas = dict(self._given).get("delta", [Candidate(("delta",))])
        self.clues = Clues(
            named=tuple(alternatives for alternatives in named if alternatives[-1]),
            key_names=(*KEY_NAMES, *asked.intersection(extras)),
            needs_key_name=options.key is None,
            amounts=tuple(name for one in reversed(deltas) for name in one.names),
            needs_amount=options.delta is not None,
            first_only=options.delta is None and self.asked <= {"1"},
            text_keys=key_type == "text",
        )
        self.plan = lru_cache(maxsize=4)(self._plan)
        self._fields = lru_cache(maxsize=16)(self._choose_fields)

    def columns(self, heading: Heading) -> Sequence[int]:
        plan = self.plan(heading)
        used = [*sum(plan.columns.values(), ()), *(index for index, _ in plan.conditions)]
        return [index for index in dict.fromkeys(used) if index < len(heading.names)] or [0]

    def fields(self, present: Set[str]) -> tuple[str, ...]:
        return self._fields(self._roots.intersection(present))

    def planned(self, records: Records) -> Iterator[tuple[Records, Plan]]:
        """`records` with their plan, in several runs if they differ in what an option means."""
        heading = records.heading
        if not (heading.schemaless and records.count and self._given):
            yield records, self.plan(heading)
            return
        each = [self._choices(records, candidates) for _, candidates in self._given]
        choices = np.stack(np.broadcast_arrays(*each))
        changes = np.flatnonzero(np.diff(choices).any(axis=0)) + 1
        for start, end in pairwise([0, *changes.tolist(), records.count]):
            plan = self.plan(heading, tuple(choices[:, start].tolist()))
            yield records.take(np.arange(start, end)) if len(changes) else records, plan

    def _choices(self, records: Records, candidates: list[Candidate]) -> Ints:
        """For each record, the first candidate that it has a field of; or one choice for them all.

        A record that has none is bad under any candidate, so it takes that of another.
        """
        names = (*records.heading.names, *self.extras)
        offered = [at for at, one in enumerate(candidates) if set(one.names).issubset(names)]
        if len({candidates[at] for at in offered}) > 1:
            choices = np.full(records.count, -1)
            for at in reversed(offered):
                for name in candidates[at].names:
                    choices[records.kinds.get(names.index(name), Kind.TEXT) != Kind.ABSENT] = at
            if (choices >= 0).any():
                return np.where(choices < 0, choices.max(), choices)
        return np.array(offered[-1:] or [-1])

    def _names_needed(self, candidate: Candidate) -> tuple[str, ...]:
        own = (name for name in candidate.names if name not in self.extras)
        return tuple(name for name in own if number(name) is None)

    def _choose_fields(self, present: frozenset[str]) -> tuple[str, ...]:
        names: list[str] = []
        for role in self._unnamed:
            usual = [name for name in _USUAL[role] if name in present]
            names += usual if usual or role == "delta" else [role]
        for _, candidates in self._given:
            possible = [one for one in candidates if not present.isdisjoint(one.roots)]
            names += (name for one in possible or candidates[-1:] for name in one.names)
        not_in_input = set(self.extras) - present
        return tuple(name for name in dict.fromkeys(names) if name not in not_in_input)

    def _plan(self, heading: Heading, choices: tuple[int, ...] = ()) -> Plan:
        """`choices` gives the candidate to take for each option, else the first that fits."""
        try:
            plan = self._choose_columns(heading, choices)
        except ReadError as error:
            error.line = error.line or heading.line
            raise
        if len(plan.columns.get("key", ())) > 1 and self._key_type != "text":
            raise ReadError(
                f"a key of several columns is text, not of the type {self._key_type}",
                "name one column with {key}, or count into a sketch of text keys",
            )
        for _, condition in plan.conditions:
            condition.verify()
        return plan

    def _choose_columns(self, heading: Heading, choices: tuple[int, ...]) -> Plan:
        names, columns, fallbacks, conditions, delta = heading.names, {}, {}, [], Candidate(())
        width = max((index + 1 for index, name in enumerate(names) if name), default=1)
        only_tests = all(role == "where" for role, _ in self._given)
        in_order = heading.unnamed and only_tests and width == len(self._unnamed)
        for place, role in enumerate(self._unnamed):
            found = ((place,), ()) if in_order else _usual(heading, role, width)
            columns[role], fallbacks[role] = found
        for at, (role, candidates) in enumerate(self._given):
            tried = [candidates[choices[at]]] if choices else candidates
            chosen, indices = self._first_found(heading, role, tried)
            if chosen.condition:
                conditions.append((indices[0], chosen.condition))
                continue
            columns[role] = indices
            if role == "delta":
                _refuse_constant(heading, delta := chosen)
        if "delta" in self._unnamed and not heading.schemaless:
            columns["delta"] = () if columns["delta"] == columns["key"] else columns["delta"]
            key_name = (*names, *self.extras)[columns["key"][0]]
            is_update = not heading.unnamed and fold(key_name) in KEY_NAMES
            for name in misspelt_deltas(names) if is_update and not columns["delta"] else ():
                raise misspelt(name, "column")
        in_role_order = {role: columns[role] for role in (*_USUAL, "by") if role in columns}
        return Plan(in_role_order, tuple(conditions), delta, fallbacks)

    def _first_found(
        self, heading: Heading, role: str, candidates: list[Candidate]
    ) -> tuple[Candidate, tuple[int, ...]]:
        extras = {name: index for index, name in enumerate(self.extras, len(heading.names))}
        for candidate in candidates:
            found = [_find(heading, role, name, extras.get(name)) for name in candidate.names]
            if None not in found:
                return candidate, tuple(index for index in found if index is not None)
        raise _lacking(heading, role, candidate.names[found.index(None)], self.extras)


question_of = lru_cache(maxsize=32)(Question)


def _refuse_constant(heading: Heading, delta: Candidate) -> None:
    """Whoever writes `qty*3` hardly means the third column."""
    unnamed = (name for name in delta.names if name not in heading.names)
    numbers = [name for name in unnamed if number(name) is not None]
    if 0 < len(numbers) < len(delta.names):
        raise ReadError(
            f"{quote(numbers[0])} would be a column's number, not a constant",
            "name both columns in {delta}",
        )


def _usual(heading: Heading, role: str, width: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The columns of a role for which the user named none, and their fallbacks."""
    if role == "time" and heading.times:
        return tuple(map(heading.names.index, heading.times)), ()
    found = (at for name in _USUAL[role] if (at := _find(heading, role, name)) is not None)
    if (index := next(found, None)) is not None:
        return (index,), tuple(found) if heading.schemaless else ()
    if role == "delta":
        return (), ()
    if role == "key" and width == 1 and heading.names:
        return (0,), ()
    raise _lacking(heading, role, role)


def _find(heading: Heading, role: str, column: str, extra: int | None = None) -> int | None:
    """An exact name wins over one in another case, and either over an `extra` or a number."""
    names = () if heading.unnamed else heading.names
    found = [index for index, name in enumerate(names) if name == column]
    if heading.schemaless:
        return found[0] if found else extra
    folded = fold(column)
    found = found or [index for index, name in enumerate(names) if fold(name) == folded]
    if len(found) > 1:
        raise ReadError(
            f"columns {found[0] + 1} and {found[1] + 1} are both called {quote(column)}",
            f"choose one by its number with {{{role}}}",
        )
    index = found[0] if found else number(column)
    return index if index is not None and 0 <= index < len(heading.names) else extra


def _lacking(heading: Heading, role: str, column: str, extras: Sequence[str] = ()) -> ReadError:
    if not heading.unnamed:
        error = missing(role, column, [*heading.names, *extras])
        if heading.separator and any(f"{column}=" in name for name in heading.names):
            error.fix += ", and for pairs such as name=value, set {format} to logfmt"
        elif heading.separator and len(heading.names) == 1 and " " in heading.names[0]:
            error.fix += f", and if spaces separate the columns, set {{delimiter}} to {WHITESPACE}"
        return error
    what = "column to test" if role == "where" else f"{noun_of(role)}'s column"
    return ReadError(
        f"the table has no header, and its first row is {listing(heading.names)}",
        f"give the number of the {what}, 1 to {len(heading.names)}, with {{{role}}}",
    )


def noun_of(role: str) -> str:
    """What a message calls the value in a role's column."""
    return "group" if role == "by" else role


def missing(role: str, column: str, names: Sequence[str], noun: str = "column") -> ReadError:
    """The refusal of an input that lacks the column for `role`."""
    which = "to test" if role == "where" else f"that holds the {noun_of(role)}"
    return ReadError(
        f"there is no {noun} {quote(column)}; the {noun}s are {listing(names)}",
        f"name the one {which} with {{{role}}}",
    )
