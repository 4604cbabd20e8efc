"""A range cut into the steps of a history."""

from itertools import pairwise

from sketch.errors import QueryError
from sketch.updates.times import format_duration
from sketch.windows.grid import Grid
from sketch.windows.span import Duration, Span, duration
from sketch.windows.tiers import Tiers

# A longer tier is chosen rather than give more steps than a chart has room for.
_MOST_CHOSEN_STEPS = 400


def steps(tiers: Tiers, newest: int | None, span: Span, step: Duration | None) -> list[Span]:
    """Steps lie where panes of their length would, and the first and last are cut to the span."""
    length = None if step is None else duration(step, "step")
    if not span.panes or newest is None:
        return []
    span.tile(tiers, newest)  # This refuses a span that has expired.
    ticks = span.ticks(tiers)
    start, end = tiers.ticks.start(ticks.start), tiers.ticks.start(min(ticks.stop, newest + 1))
    level = tiers.finest_keeping(tiers.ticks.pane_at(start), newest)
    panes = tiers[level].grid
    if length is None:
        lengths = [tier.grid.pane_ms for tier in tiers[level:]]
        length = next((ms for ms in lengths if end - start <= _MOST_CHOSEN_STEPS * ms), lengths[-1])
    grid = Grid(length, panes.zone)
    _check_step(grid, panes)
    inner = range(grid.pane_at(start) + 1, grid.pane_at(end - 1) + 1)
    firsts = (tiers.first_tick(level, panes.pane_at(grid.start(i) - 1) + 1) for i in inner)
    edges = [start, *map(tiers.ticks.start, firsts), end]
    # A step is empty if a zone's clocks have skipped it.
    return [Span.between(tiers.ticks, a, b) for a, b in pairwise(edges) if a < b]


def _check_step(step: Grid, panes: Grid) -> None:
    asked, shortest = format_duration(step.pane_ms), format_duration(panes.pane_ms)
    if step.pane_ms % panes.pane_ms:
        raise QueryError(
            f"step is {asked}, but the range starts where the shortest panes are {shortest}; "
            "give a multiple of that, or leave it out."
        )
    if not step.fits_days:
        raise QueryError(
            f"step is {asked}, but the window has a zone; give whole days, or a step that "
            f"divides a day, such as {shortest}."
        )
