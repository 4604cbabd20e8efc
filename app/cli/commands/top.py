"""`topsketch top`."""

from argparse import Namespace

from app.cli.answers import show
from app.cli.arguments import given
from app.cli.counting import RANGE, refuse_window_flags, total
from app.cli.sources import open_sources
from sketch.core import Sketch


def run(args: Namespace) -> None:
    sources = open_sources(args.files)
    if not any(source.is_snapshot for source in sources):
        refuse_window_flags(args)
    sketch = total(sources, args)
    ranking = args.limit, args.refine, args.sign
    if isinstance(sketch, Sketch):
        refuse_window_flags(args)
        show(sketch.top(*ranking), args.output_format)
    else:
        span = sketch.span(**given(args, RANGE))
        show(sketch.top(*ranking, span=span, half_life=args.half_life), args.output_format, span)
