"""The CSV of very many exact groups, written from columns.

Making an object of each key of a million groups would take ten times as long as counting them.
"""

from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.cli.arguments.options import OutputFormat
from sketch.cells.engine import CellEngine, groups_of
from sketch.cells.pages import Page, Tabulated, tabulated
from sketch.core import Sketch, engine_of
from sketch.items import GroupTops, Item, Sign
from sketch.kernels.fingerprint import buffers
from sketch.settings import Settings
from sketch.updates import groups as grouping
from sketch.updates.batch import Batch
from sketch.updates.deltas import to_amount
from sketch.updates.keys import decode

# A text like this is its own cell: it is no formula, and has nothing to escape or to quote.
_PLAIN = r'^[\pL\pN/_]( *[^\pC\pZ",;])*$'
_ROWS_AT_ONCE = 2**17
_TEXT = pa.large_string()


def groups_method(
    sketch: Sketch, chosen: OutputFormat, share: bool
) -> Callable[..., GroupTops[Item]]:
    """`sketch.groups` or, if columns will do for the output, its like that gives `Tabulated`."""
    engine = engine_of(sketch)
    if chosen != "csv" or share or not isinstance(engine, CellEngine):
        return sketch.groups

    def groups(limit: int | None, refine: bool, sign: Sign, count: int | None) -> Tabulated:
        with engine.held() as state:
            return tabulated(groups_of(state), limit, refine, sign, Page(count))

    return groups


def csv_pieces(
    tops: GroupTops[Item], cell: Callable[[str], str]
) -> Iterator[tuple[str, str | None]]:
    """Lines of small groups, in order, each piece with any large group that comes right after it.

    `cell` gives a text as the CSV has it.
    """
    assert isinstance(tops, Tabulated) and tops.small.groups is not None
    places, groups = grouping.codes(tops.small.groups), _cells(tops.small.groups.dictionary, cell)
    start = 0
    for place, large in *zip(tops.places, tops, strict=True), (len(groups), None):
        end = int(np.searchsorted(places, place))
        for first in range(start, end, _ROWS_AT_ONCE):
            rows = slice(first, min(first + _ROWS_AT_ONCE, end))
            keys, totals = _keys_and_totals(tops.settings, tops.small.take(rows))
            yield _lines(groups.take(places[rows]), _cells(keys, cell), *[totals] * 3), None
        yield "", large
        start = end


def _keys_and_totals(settings: Settings, rows: Batch) -> tuple[pa.Array, pa.Array]:
    keys = rows.names
    if keys is None:
        keys = pa.array(map(str, decode(settings, rows.keys)), _TEXT)
    if not settings.decimals:
        return keys, pa.array(rows.deltas).cast(_TEXT)
    amounts = (to_amount(units, settings.decimals) for units in rows.deltas.tolist())
    return keys, pa.array(map("{:f}".format, amounts), _TEXT)


def _cells(texts: pa.Array, cell: Callable[[str], str]) -> pa.Array:
    unusual = pc.invert(pc.match_substring_regex(texts, _PLAIN))
    cells = pa.array(map(cell, texts.filter(unusual).to_pylist()), _TEXT)
    return pc.replace_with_mask(texts, unusual, cells) if len(cells) else texts


def _lines(*columns: pa.Array) -> str:
    comma, newline, nothing = (pa.scalar(text, _TEXT) for text in (",", "\n", ""))
    rows = pc.binary_join_element_wise(*columns, comma)
    offsets, text = buffers(pc.binary_join_element_wise(rows, nothing, newline))
    return str(text[offsets[0] : offsets[-1]].data, "utf-8")
