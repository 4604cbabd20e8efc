"""`topsketch top`."""

from argparse import Namespace

from app.cli import second_pass
from app.cli.answers import show
from app.cli.arguments import given
from app.cli.counting import RANGE, refuse_window_flags, total_and_seen
from sketch.core import Sketch


def run(args: Namespace) -> None:
    inputs = second_pass.open_inputs(args.files, args)
    if not any(source.is_snapshot for source in inputs.counted):
        refuse_window_flags(args)
    sketch, seen = total_and_seen(inputs.counted, args, spell_pipes=True)
    ranking, span = (args.limit, args.refine, args.sign), None
    if isinstance(sketch, Sketch):
        refuse_window_flags(args)
        top = sketch.top(*ranking)
        if args.exact:
            top = second_pass.counted_exactly(top, sketch, [(each, 1) for each in seen], args)
    else:
        span = sketch.span(**given(args, RANGE))
        top = sketch.top(*ranking, span=span, half_life=args.half_life)
    top = second_pass.named(top, sketch, inputs, seen, args)
    show(top, args.limit or 2 * sketch.settings.k, args, span)
