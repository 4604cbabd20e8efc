"""`topsketch diff`."""

from argparse import Namespace

from app.cli.answers import show
from app.cli.arguments import given
from app.cli.counting import RANGE, count, refuse_window_flags, restore
from app.cli.settings import new_settings
from app.cli.sources import open_sources
from sketch.core import Sketch


def run(args: Namespace) -> None:
    old, new = sides = open_sources([args.old, args.new])
    snapshots = {side: restore(side, args) for side in sides if side.is_snapshot}
    if all(isinstance(sketch, Sketch) for sketch in snapshots.values()):
        refuse_window_flags(args)
    # Each window is summed by itself: subtracted pane by pane, the older would partly expire.
    totals = {
        side: sketch if isinstance(sketch, Sketch) else sketch.range(**given(args, RANGE))
        for side, sketch in snapshots.items()
    }
    settings = next(iter(totals.values())).settings if totals else new_settings(args)
    for side in sides:
        if side not in totals:
            totals[side] = Sketch(**settings.as_dict())
            count([side], totals[side], args)
    with new.blamed():
        totals[new] -= totals[old]
    show(totals[new].top(args.limit, args.refine, args.sign), args.output_format)
