"""`topsketch build`."""

from argparse import Namespace

from app.cli.counting import total
from app.cli.files import open_files
from app.cli.output.saving import saver


def run(args: Namespace) -> None:
    save = saver(args.output)
    sources = open_files(args.files)
    for source in sources:
        if not source.is_snapshot and source.is_at(args.output):
            raise ValueError(f"-o would replace the data in {source.name}; name another file.")
    save([total(sources, args).to_bytes()])
