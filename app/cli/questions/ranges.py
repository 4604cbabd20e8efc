"""The window that a question to data files needs, so that no `build` has to come first."""

from argparse import Namespace

from app.cli.counting import OneQuestion
from sketch.updates.times import format_duration
from sketch.windows import Window
from sketch.windows.span import duration, instant
from sketch.windows.window import MAX_KEEP

_ROUND_PANES = "1d 12h 6h 3h 1h 30m 15m 5m 1m 30s 10s 5s 1s 100ms"
# A range that ends at the newest row lacks up to a pane, so it is cut into at least this many.
_FEWEST_PANES = 60
_MOST_PANES = 1000


def fit_window(args: Namespace) -> OneQuestion:
    """Set `args.pane` and `args.keep` so that the range, and any before it, is just kept."""
    if args.exact:
        raise ValueError("--exact does not work with --time; choose rows with --where instead.")
    Window("1d", zone=args.zone)  # Refuses an unknown zone before a time is read in it.
    start, end = instant(args.start, "--from", args.zone), instant(args.end, "--to", args.zone)
    if args.last is not None and start is None:
        length = duration(args.last, "--last")
    elif args.last is None and start is not None and end is not None:
        length = end - start
    else:
        raise ValueError("--time needs a range; give --last 1d, or both --from and --to.")
    if length <= 0:
        raise ValueError("the range is empty; --to is not included, and must come after --from.")

    ranges = 2 if args.command == "changes" else 1
    fading = getattr(args, "half_life", None) is not None
    args.pane = args.pane or ("1d" if args.zone else _pane(length, ranges, end, fading))
    window = Window(args.pane, zone=args.zone)
    args.keep = ranges * (length // window.pane_ms + 2)  # Either end may lie inside a pane.
    if args.keep > MAX_KEEP:
        raise ValueError(
            f"the range needs {args.keep:,} panes of {args.pane}, and the limit is {MAX_KEEP:,}; "
            "give a longer --pane."
        )
    return OneQuestion(None if end is None else window.grid.start(window.index(end - 1) + 1))


def _pane(length: int, ranges: int, end: int | None, fading: bool) -> str:
    """The longest that gives the range exactly, or else the shortest that can be afforded."""
    panes = [duration(pane, "pane") for pane in _ROUND_PANES.split()]
    affordable = [pane for pane in panes if ranges * length <= _MOST_PANES * pane] or panes[:1]
    longest = length // _FEWEST_PANES if end is None or fading else length
    exact = [
        pane for pane in affordable if pane <= longest and length % pane == (end or 0) % pane == 0
    ]
    return format_duration(exact[0] if exact else affordable[-1])
