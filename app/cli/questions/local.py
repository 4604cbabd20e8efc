"""A question to data files and snapshots."""

from argparse import Namespace

from app.cli.arguments import given
from app.cli.counting import RANGE, refuse_window_flags, total_and_seen
from app.cli.questions import second_pass
from app.cli.questions.ranges import fit_window
from sketch.core import Sketch
from sketch.items import Item, Top

_NO_TIMES = (
    "changes needs times; give --time COL for data files, or a windowed snapshot. "
    "To compare two files, use `topsketch diff`."
)


def answer(args: Namespace) -> tuple[Top[Item], int]:
    """The answer, and how many keys were asked for."""
    inputs = second_pass.open_inputs(args.files, args)
    wanted = None
    if not any(source.is_snapshot for source in inputs.counted):
        if args.time is None:
            _refuse_without_window(args)
        else:
            wanted = fit_window(args)
    sketch, seen = total_and_seen(inputs.counted, args, spell_pipes=True, wanted=wanted)
    ranking = args.limit, args.refine, args.sign
    if isinstance(sketch, Sketch):
        _refuse_without_window(args)
        top = sketch.top(*ranking)
        if args.exact:
            top = second_pass.counted_exactly(top, sketch, [(each, 1) for each in seen], args)
    elif args.command == "changes":
        top = sketch.changes(*ranking, **given(args, RANGE))  # type: ignore[assignment]
    else:
        top = sketch.top(*ranking, half_life=args.half_life, **given(args, RANGE))
    return second_pass.named(top, sketch, inputs, seen, args), args.limit or 2 * sketch.settings.k


def _refuse_without_window(args: Namespace) -> None:
    if args.command == "changes":
        raise ValueError(_NO_TIMES)
    refuse_window_flags(args)
