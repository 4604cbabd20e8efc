"""`topsketch build`."""

from argparse import Namespace

from app.cli.counting import total
from app.cli.saving import saver
from app.cli.sources import open_sources


def run(args: Namespace) -> None:
    save = saver(args.output)
    save(total(open_sources(args.files), args).to_bytes())
