"""Snapshots and data files, added up into one sketch."""

from argparse import Namespace
from collections.abc import Iterable, Sequence

from app.cli.arguments import flag, given
from app.cli.progress import showing_progress
from app.cli.reading import chunks, report_late
from app.cli.settings import new_settings, new_window, require_agreement
from app.cli.sources import Source
from sketch.core import Sketch, engine_of
from sketch.updates.times import now
from sketch.windows import AnySketch, Window, WindowedSketch, load

RANGE = "last", "start", "end"


def total(sources: Sequence[Source], args: Namespace) -> AnySketch:
    """The sum of all `sources`. Snapshots come first, because they settle the settings."""
    sketch = _sum(filter(lambda source: source.is_snapshot, sources), args) or empty(args)
    count([source for source in sources if not source.is_snapshot], sketch, args)
    return sketch


def empty(args: Namespace) -> AnySketch:
    settings, window = new_settings(args), new_window(args)
    if window:
        return WindowedSketch.of(settings, Window.from_dict(window))
    return Sketch(**settings.as_dict())


def restore(source: Source, args: Namespace) -> AnySketch:
    """The sketch in a snapshot, which no flag may contradict."""
    with source.blamed(), source.open() as file:
        sketch = load(file.read())
    if isinstance(sketch, WindowedSketch):
        sketch.freeze()  # Otherwise an arrival clock would expire the panes of a saved file.
    require_agreement(args, settings_of(sketch), source.name)
    return sketch


def settings_of(sketch: AnySketch) -> dict[str, object]:
    window = sketch.window.as_dict() if isinstance(sketch, WindowedSketch) else {}
    return {**sketch.settings.as_dict(), **window}


def count(sources: Sequence[Source], sketch: AnySketch, args: Namespace) -> None:
    """Add the updates in data files to `sketch`."""
    window = sketch.window.as_dict() if isinstance(sketch, WindowedSketch) else None
    late = 0
    with showing_progress(sources) as progress:
        for source in sources:
            with source.blamed():
                for chunk in chunks(source, sketch.settings, window, args):
                    if isinstance(sketch, WindowedSketch):
                        late += sketch.apply(sketch.window.admit(chunk.batch, now()))
                    else:
                        engine_of(sketch).apply(chunk.batch)
                    progress.updates += len(chunk.batch)
    report_late(late)


def refuse_window_flags(args: Namespace) -> None:
    """For when no input has a window."""
    for name in given(args, [*RANGE, "half_life"]):
        raise ValueError(
            f"{flag(name)} needs a windowed snapshot; `topsketch build --pane 1m` makes one."
        )


def _sum(snapshots: Iterable[Source], args: Namespace) -> AnySketch | None:
    result: AnySketch | None = None
    for source in snapshots:
        sketch = restore(source, args)
        with source.blamed():
            match result, sketch:
                case None, _:
                    result = sketch
                case Sketch() as plain, Sketch() as term:
                    plain += term
                case WindowedSketch() as windowed, WindowedSketch() as panes:
                    windowed.add(panes)
                case _:
                    raise ValueError("windowed and plain snapshots cannot be added; give one kind.")
    return result
