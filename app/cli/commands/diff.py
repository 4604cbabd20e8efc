"""`topsketch diff`."""

from app.cli.arguments.options import Diff, given
from app.cli.counting import count, refuse_window_flags, sum_snapshots, window_of
from app.cli.output.answers import show
from app.cli.questions import fields, groups, ranges, second_pass
from app.cli.settings import new_settings, with_spelling
from app.cli.terminal import say
from sketch.core import Sketch
from sketch.items import Top
from sketch.windows.windowed import exact_first

_OLD, _NEW = range(2)


def run(options: Diff) -> None:
    answer, names = options.answer, (options.old, options.new)
    bounds, counting = ranges.in_zone(options.range, options.counting.for_answer(answer))
    inputs = second_pass.open_inputs(answer, counting, [options.old], [options.new])
    answer, counting = fields.prepared(answer, counting, inputs.counted)
    saved = [sum_snapshots(side, counting) for side in inputs.sides]
    timeless = [name for name, one in zip(names, saved, strict=True) if not window_of(one)]
    if len(timeless) == len(names):
        refuse_window_flags(bounds, counting)
    elif timeless and given(bounds):
        say(f"{timeless[0]} has no window, so the range does not apply to it.")
    # Each window is summed by itself: subtracted pane by pane, the older would partly expire.
    totals = {
        side: sketch if isinstance(sketch, Sketch) else sketch.range(**given(bounds))
        for side, sketch in enumerate(saved)
        if sketch is not None
    }
    notices = [f"{names[side]}: {total.notice}" for side, total in totals.items() if total.notice]
    settings = next(iter(totals.values())).settings if totals else new_settings(counting)
    if not totals and not all(source.is_repeatable for source in inputs.counted):
        settings = with_spelling(settings, counting)
    # Counters of a snapshot are all there is of it, so then exact totals would gain nothing.
    is_exact = counting.exact_first and not totals
    blank = exact_first(settings, None) if is_exact else Sketch(**settings.as_dict())
    difference, signs = totals.get(_NEW, blank), []
    assert isinstance(difference, Sketch)
    if _OLD in totals:
        with inputs.sides[_NEW][0].blamed():
            difference -= totals[_OLD]
    for side, sign in (_OLD, -1), (_NEW, 1):
        if side not in totals:
            signs += [(one, sign) for one in count(inputs.sides[side], difference, counting, sign)]
    difference.notice = None  # It is among `notices`, which say whose it is.
    listed = groups.asked_of(difference, answer)
    if answer.exact:
        listed = second_pass.counted_exactly(listed, difference, signs, answer, counting)
    listed = second_pass.named(listed, difference, inputs, [each for each, _ in signs], counting)
    listed.notice = " ".join(filter(None, [*notices, listed.notice])) or None
    show(listed, answer.limit or 2 * settings.k, answer)
    if totals and isinstance(listed, Top) and listed.advice and not settings.spell_bytes:
        say("Snapshots built with --for-diff name the keys that differ, and are far smaller.")
