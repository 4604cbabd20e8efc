"""Snapshots and data files, added up into one sketch."""

from argparse import Namespace
from collections.abc import Iterable, Sequence
from time import time_ns

from app.cli.arguments import given
from app.cli.progress import showing_progress
from app.cli.reading import chunks, report_late
from app.cli.settings import new_settings, new_window, require_agreement
from app.cli.sources import Source
from sketch.core import Sketch
from sketch.windows import Window, WindowedSketch, load

AnySketch = Sketch | WindowedSketch


def total(sources: Sequence[Source], args: Namespace) -> AnySketch:
    """The sum of all `sources`. Snapshots come first, because they settle the settings."""
    sketch = _sum(filter(lambda source: source.is_snapshot, sources), args) or empty(args)
    count([source for source in sources if not source.is_snapshot], sketch, args)
    return sketch


def empty(args: Namespace) -> AnySketch:
    settings, window = new_settings(args), new_window(args)
    return WindowedSketch.of(settings, Window.from_dict(window)) if window else Sketch.of(settings)


def restore(source: Source, args: Namespace) -> AnySketch:
    """The sketch in a snapshot, which no flag may contradict."""
    with source.blamed(), source.open() as file:
        sketch = load(file.read())
    require_agreement(args, settings_of(sketch), source.name)
    return sketch


def settings_of(sketch: AnySketch) -> dict[str, object]:
    window = sketch.window.as_dict() if isinstance(sketch, WindowedSketch) else {}
    return {**sketch.settings.as_dict(), **window}


def count(sources: Sequence[Source], sketch: AnySketch, args: Namespace) -> None:
    """Add the updates in data files to `sketch`."""
    needs_time = isinstance(sketch, WindowedSketch) and sketch.window.clock == "event"
    late = 0
    with showing_progress(sources) as progress:
        for source in sources:
            with source.blamed():
                for chunk in chunks(source, sketch.settings, args, needs_time=needs_time):
                    if isinstance(sketch, WindowedSketch):
                        late += sketch.apply(sketch.window.admit(chunk.batch, time_ns() // 10**6))
                    else:
                        sketch.apply(chunk.batch)
                    progress.updates += len(chunk.batch)
    report_late(late)


def flatten(sketch: AnySketch, args: Namespace) -> tuple[Sketch, dict[str, object]]:
    """A plain sketch of the range that the flags ask for, and the JSON field that names it."""
    if isinstance(sketch, Sketch):
        return sketch, {}
    span = sketch.span(**given(args, RANGE))
    return sketch.range(span=span), {"range": span.as_json()}


RANGE = "last", "start", "end"


def _sum(snapshots: Iterable[Source], args: Namespace) -> AnySketch | None:
    result = None
    for source in snapshots:
        sketch = restore(source, args)
        with source.blamed():
            result = sketch if result is None else result.__iadd__(sketch)
    return result
