"""`topsketch restore`: the sketches of a back-up, put on a service all together or not at all."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from app.cli.arguments import STANDARD_STREAM
from app.cli.interrupts import on_interrupt
from app.cli.service import transfer
from app.cli.terminal import counted, say
from sketch.client import ClientError, ServiceError
from sketch.client.exchange import document

_PIECE_BYTES = 2**20
_NOTHING = "nothing was restored."
_IN_DOUBT = "it was restored whole or not at all; look at the sketches before you repeat this."


def run(args: Namespace) -> None:
    outcome = _NOTHING

    def pieces(file: BinaryIO) -> Iterator[bytes]:
        nonlocal outcome
        while piece := file.read(_PIECE_BYTES):
            yield piece
        outcome = _IN_DOUBT  # The service waits for the body's end, which goes out next.

    with (
        sys.stdin.buffer if args.file == STANDARD_STREAM else Path(args.file).open("rb") as file,
        on_interrupt(lambda: say(f"interrupted; {outcome}")),
    ):
        try:
            with transfer(args, "/v1/restore", {"replace": args.replace}, pieces(file)) as response:
                response.read()
                names = document(response)["restored"]
        except ClientError as error:
            refused = isinstance(error, ServiceError) and error.status < 500
            failure = ValueError(str(error))
            failure.add_note(_NOTHING if refused else outcome)
            raise failure from error
    listed = f": {', '.join(names)}" if names else ""
    say(f"restored {counted(len(names), 'sketch', 'sketches')}{listed}.")
