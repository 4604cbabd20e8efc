"""Reading the data again, for what the counters cannot give: lost names, and exact totals."""

from collections import Counter
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.cli.arguments.options import Answer, Counting, flag, given
from app.cli.counting import Seen, batches, window_of
from app.cli.files import InputFile, check_reading_flags, open_files
from app.cli.output.answers import Listed, tops_of, with_tops
from app.cli.terminal import say
from sketch.arrays import Keys
from sketch.core import Sketch
from sketch.items import Item, Sign, Top, relisted, unnamed, with_names
from sketch.updates.batch import Batch
from sketch.updates.deltas import to_amount
from sketch.updates.keys import decode
from sketch.windows import AnySketch

_NOT_FOR_NAMES = "delta", "time", "where"


class Inputs(NamedTuple):
    """The files that make the sketch, or each side of a difference, and those of `--names`."""

    sides: list[list[InputFile]]
    names: list[InputFile]

    @property
    def counted(self) -> list[InputFile]:
        return [source for side in self.sides for source in side]


def open_inputs(answer: Answer, counting: Counting, *sides: Sequence[str]) -> Inputs:
    """Refuses the flags that cannot apply to these inputs, before any work starts."""
    *opened, names = open_files(*sides, answer.names)
    inputs = Inputs(opened, names)
    flags = [name for name in counting.reading_flags if not (name == "key" and answer.has_titles)]
    if all(source.is_snapshot for source in inputs.counted):
        flags = [name for name in flags if name != ("where" if answer.is_by_field else "by")]
    elif answer.by is None and not any(source.is_snapshot for source in inputs.counted):
        for name in sorted({"group", "groups"}.intersection(given(answer))):
            raise ValueError(f"{flag(name)} needs groups; name their column with --by.")
    if names and all(source.is_snapshot for source in inputs.counted):
        flags = [name for name in flags if name in _NOT_FOR_NAMES]
    check_reading_flags(flags, inputs.counted)
    for source in inputs.names:
        if source.is_snapshot:
            raise ValueError(f"--names takes a file of keys, but {source.name} is a snapshot.")
    for source in inputs.counted if answer.exact else ():
        if source.is_snapshot or not source.is_repeatable:
            kind = "a snapshot" if source.is_snapshot else "a pipe"
            raise ValueError(
                f"--exact reads the data twice, but {source.name} is {kind}; "
                "give a data file, or drop --exact."
            )
    if names and all(one.is_repeatable and not one.is_snapshot for one in inputs.counted):
        say("warning: --names is for snapshots and pipes, since files name their own keys.")
    return inputs


def named(
    listed: Listed, sketch: AnySketch, inputs: Inputs, seen: Sequence[Seen], counting: Counting
) -> Listed:
    """The answer, with the names that it lacks taken from the data files and those of `--names`.

    If all of the data can be read again, a key that is nowhere in it was noise, and is dropped.
    """
    if inputs.names and sketch.settings.key_type != "text":
        raise ValueError(f"--names is for text keys, and these are {sketch.settings.key_type}.")
    lacking = {group: top for group, top in tops_of(listed).items() if unnamed(top)}
    missing = {key for top in lacking.values() for key in unnamed(top)}
    names: dict[int, str] = {}
    whole = not any(source.is_snapshot for source in inputs.counted)
    for first in seen:
        second = Seen(first.source)
        if first.source.is_repeatable:
            names |= _found_in(_again(first, second, sketch, counting), missing - names.keys())
        whole &= second == first
    if not whole:
        keys_alone = replace(counting.reading, delta=None, time=None, where=(), by=None)
        settings = sketch.settings.ungrouped()
        supplied = batches(inputs.names, settings, None, replace(counting, reading=keys_alone))
        with closing(supplied):
            names |= _found_in((batch for _, batch in supplied), missing - names.keys())
    for group, top in lacking.items():
        top = with_names(top, names)
        lacking[group] = relisted(top, (item for item in top if item.key is not None or not whole))
    return with_tops(listed, lacking)


def counted_exactly(
    listed: Listed,
    sketch: Sketch,
    signs: Sequence[tuple[Seen, int]],
    answer: Answer,
    counting: Counting,
) -> Listed:
    """The answer, chosen and ranked by the true totals in the files, each added with its sign."""
    limit = answer.limit or 2 * sketch.settings.k
    # Twice as many keys are totalled as are listed, since noise may have put some just too low.
    recounts = {
        group: _Recount(sketch.top(2 * limit, answer.refine, answer.sign, group=group), sketch)
        for group, top in tops_of(listed).items()
        if top.omitted is None or not top.refined
    }
    for first, sign in signs if recounts else ():
        second = Seen(first.source)
        for batch in _again(first, second, sketch, counting):
            for group, recount in recounts.items():
                recount.add(batch, group, sign)
        if second != first:
            raise ValueError(f"{first.source.name} changed between the two passes; read a copy.")
    tops = tops_of(listed)
    exact = {group: one.ranked(tops[group], limit, answer.sign) for group, one in recounts.items()}
    return with_tops(listed, exact)


class _Recount:
    """The true totals of the candidates for one top."""

    def __init__(self, candidates: Top[Item], sketch: Sketch) -> None:
        self._candidates, self._settings = candidates, sketch.settings
        if sketch.settings.key_type == "text":
            self._keys = np.array([item.fingerprint for item in candidates], np.uint64)[:, None]
        else:
            self._keys = Batch.encode(sketch.settings, [item.key for item in candidates]).keys
        self._totals: Counter[int | str] = Counter()
        self._names: dict[int, str] = {}

    def add(self, batch: Batch, group: str | None, sign: int) -> None:
        found = _updates_of(batch, self._keys)
        if group is not None and len(found):
            found = found.take(pc.equal(found.groups, group).to_numpy(zero_copy_only=False))
        self._names |= _names(found)
        found = found.combined()
        for key, delta in zip(
            decode(self._settings, found.keys), found.deltas.tolist(), strict=True
        ):
            self._totals[key] += sign * delta

    def ranked(self, top: Top[Item], limit: int, sign: Sign) -> Top[Item]:
        """`top` with the `limit` heaviest candidates in place of its items."""
        unwanted = {"any": 0, "positive": -1, "negative": 1}[sign]
        items = []
        for item, key in zip(self._candidates, decode(self._settings, self._keys), strict=True):
            if np.sign(self._totals[key]) not in (0, unwanted):
                amount = to_amount(self._totals[key], self._settings.decimals)
                items.append(Item(item.key, amount, amount, amount, item.fingerprint))
        ranked = with_names(relisted(top, items), self._names)
        if self._candidates.omitted is not None:
            ranked.omitted = self._candidates.omitted + len(ranked[limit:])
        return relisted(ranked, ranked[:limit])


def _again(
    first: Seen, second: Seen, sketch: AnySketch, counting: Counting
) -> Generator[Batch, None, None]:
    """As many updates as the first pass saw, noted in `second`. A log may have grown since."""
    reading = batches([first.source], sketch.settings, window_of(sketch), counting, quiet=True)
    with closing(reading):
        while second.updates < first.updates and (pair := next(reading, None)):
            batch = pair[1].take(slice(first.updates - second.updates))
            second.note(batch)
            yield batch


def _found_in(reading: Generator[Batch, None, None], wanted: set[int]) -> dict[int, str]:
    """The names of these fingerprints. It reads no further than it must."""
    names: dict[int, str] = {}
    with closing(reading):
        while (missing := wanted - names.keys()) and (batch := next(reading, None)) is not None:
            names |= _names(_updates_of(batch, np.array([*missing], np.uint64)[:, None]))
    return names


def _updates_of(batch: Batch, keys: Keys) -> Batch:
    """The updates of these keys, and perhaps of others with the same low word."""
    chosen = pc.is_in(pa.array(batch.keys[:, 0]), pa.array(keys[:, 0]))
    return batch.take(chosen.to_numpy(zero_copy_only=False))


def _names(batch: Batch) -> dict[int, str]:
    if batch.names is None:
        return {}
    keys, firsts = np.unique(batch.keys[:, 0], return_index=True)
    return dict(zip(keys.tolist(), batch.names.take(firsts).to_pylist(), strict=True))
