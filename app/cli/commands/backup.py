"""`topsketch backup`: a service's sketches, saved in one file."""

from argparse import Namespace
from collections.abc import Iterator

from app.cli.output.saving import saver
from app.cli.service import transfer
from app.cli.terminal import counted, say
from app.store.backups.archive import Kind, Reader
from sketch.bytesize import format_size
from sketch.client import ClientError


def run(args: Namespace) -> None:
    save = saver(args.output)
    sketches = size = 0

    def verified() -> Iterator[bytes]:
        nonlocal sketches, size
        reader = Reader()
        with transfer(args, "/v1/backup", {"name": args.names}) as response:
            for piece in response.iter_bytes():
                sketches += sum(frame.kind == Kind.SKETCH for frame in reader.read(piece))
                size += len(piece)
                yield piece
        reader.finish()

    try:
        save(verified())
    except ClientError as error:
        raise ValueError(str(error)) from error
    say(f"backed up {counted(sketches, 'sketch', 'sketches')} in {format_size(size)}.")
