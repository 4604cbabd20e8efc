"""`topsketch top`."""

from argparse import Namespace

from app.cli.answers import show
from app.cli.counting import flatten, total
from app.cli.sources import open_sources


def run(args: Namespace) -> None:
    sketch, extras = flatten(total(open_sources(args.files), args), args)
    show(sketch.top(args.limit, args.refine, args.sign), args.output_format, extras)
